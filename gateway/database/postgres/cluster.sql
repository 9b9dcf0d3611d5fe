-- Which gateway has which service address, and what its clients hold there.
--
-- Each step is one statement, so a gateway that is cut off leaves no transaction open.

CREATE TABLE gateways (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL,
    renewed_at timestamptz NOT NULL DEFAULT now()
);

-- A gateway uses a session only once it is listed here. One without a gateway is to be ended.
CREATE TABLE smb_sessions (
    export bigint NOT NULL,
    session bigint NOT NULL,
    gateway bigint REFERENCES gateways ON DELETE SET NULL,
    PRIMARY KEY (export, session)
);

CREATE SEQUENCE tenures;

CREATE TABLE services (
    -- Empty for clients that came from SQLite. The first address to be taken adopts them.
    name text PRIMARY KEY,
    gateway bigint REFERENCES gateways ON DELETE SET NULL,
    -- New each time that it is taken.
    tenure bigint NOT NULL UNIQUE DEFAULT nextval('tenures'),
    is_wanted boolean NOT NULL DEFAULT false,
    vacant_since timestamptz
);

CREATE TABLE clients (
    service text REFERENCES services ON DELETE CASCADE,
    key bytea,
    PRIMARY KEY (service, key)
);

-- What the clients of one address hold of one file, all together. SMB forgets that with a dead
-- gateway's connection, and these rows keep other gateways off until it has been reclaimed.
CREATE TABLE holdings (
    file bytea,
    tenure bigint,
    service text NOT NULL REFERENCES services ON DELETE CASCADE,
    access integer NOT NULL,
    deny integer NOT NULL,
    locked nummultirange NOT NULL,
    exclusive nummultirange NOT NULL,
    PRIMARY KEY (file, tenure)
);
CREATE INDEX ON holdings (service, tenure);

-- Fails once the tenure is over, and keeps it from ending before this transaction does.
CREATE FUNCTION service_of(mine bigint) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    found_name text;
BEGIN
    SELECT name INTO found_name FROM services WHERE tenure = mine AND gateway IS NOT NULL FOR SHARE;
    IF NOT FOUND THEN
        RAISE 'another gateway has taken this address over';
    END IF;
    RETURN found_name;
END $$;

-- Gives the new tenure, or NULL while a live gateway is being asked to let go.
CREATE FUNCTION take_service(wanted text, taker bigint, silence interval) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    taken bigint;
BEGIN
    PERFORM pg_advisory_xact_lock('services'::regclass::oid::integer, 0);
    INSERT INTO services (name) VALUES (wanted) ON CONFLICT DO NOTHING;
    DELETE FROM gateways
    WHERE id = (SELECT gateway FROM services WHERE name = wanted)
        AND id <> taker AND renewed_at < now() - silence;
    UPDATE services
    SET gateway = taker, tenure = nextval('tenures'), is_wanted = false, vacant_since = NULL
    WHERE name = wanted AND coalesce(gateway, taker) = taker
    RETURNING tenure INTO taken;
    IF FOUND THEN
        WITH adopted AS (DELETE FROM clients WHERE service = '' RETURNING key)
        INSERT INTO clients SELECT wanted, key FROM adopted ON CONFLICT DO NOTHING;
    ELSE
        UPDATE services SET is_wanted = true WHERE name = wanted AND NOT is_wanted;
    END IF;
    RETURN taken;
END $$;

-- Gives up on gateways and addresses that nobody has come back for.
CREATE FUNCTION sweep(silence interval, vacancy interval) RETURNS void LANGUAGE sql AS $$
    SELECT pg_advisory_xact_lock('services'::regclass::oid::integer, 0);
    DELETE FROM gateways WHERE renewed_at < now() - silence;
    UPDATE services SET vacant_since = now() WHERE gateway IS NULL AND vacant_since IS NULL;
    DELETE FROM services WHERE gateway IS NULL AND vacant_since < now() - vacancy;
$$;

CREATE FUNCTION is_free(
    mine bigint, of_file bytea,
    with_access integer, with_deny integer, to_lock nummultirange, exclusively nummultirange
) RETURNS boolean LANGUAGE sql AS $$
    SELECT NOT EXISTS (
        SELECT FROM holdings
        WHERE file = of_file
            AND service IS DISTINCT FROM (SELECT name FROM services WHERE tenure = mine)
            AND (access & with_deny <> 0 OR deny & with_access <> 0
                OR locked && exclusively OR exclusive && to_lock)
    )
$$;

-- Stores what a tenure now holds of a file. With `is_checked`, only if nobody is in the way.
CREATE FUNCTION hold(
    mine bigint, of_file bytea,
    with_access integer, with_deny integer, to_lock nummultirange, exclusively nummultirange,
    is_checked boolean
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    own_service text := service_of(mine);
BEGIN
    IF is_checked THEN
        PERFORM pg_advisory_xact_lock(
            'holdings'::regclass::oid::integer, hashtext(encode(of_file, 'hex')));
        IF NOT is_free(mine, of_file, with_access, with_deny, to_lock, exclusively) THEN
            RETURN false;
        END IF;
    END IF;
    IF with_access = 0 THEN
        DELETE FROM holdings WHERE file = of_file AND tenure = mine;
    ELSE
        INSERT INTO holdings
        VALUES (of_file, mine, own_service, with_access, with_deny, to_lock, exclusively)
        ON CONFLICT (file, tenure) DO UPDATE
        SET access = with_access, deny = with_deny, locked = to_lock, exclusive = exclusively;
    END IF;
    RETURN true;
END $$;
