-- From here on `marks` may go on with: mode, acl_digest, is_shut, setgid, sticky.

-- By hash, since a file with many links has more places than a B-tree's entry can hold.
CREATE INDEX files_with_execute_bits ON files USING hash (places)
WHERE marks NOT LIKE '[false, null,%';
