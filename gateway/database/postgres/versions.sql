-- Each file's change attribute and ctime. The columns are those of records.Version.

ALTER TABLE files
    ADD change bigint NOT NULL DEFAULT 0,
    ADD ctime bigint NOT NULL DEFAULT 0,
    ADD digest bigint NOT NULL DEFAULT 0,
    ADD was_listed boolean NOT NULL DEFAULT true;

DROP TRIGGER announce ON files;
CREATE TRIGGER announce AFTER DELETE OR UPDATE OF marks, change ON files
FOR EACH ROW EXECUTE FUNCTION announce_file();
