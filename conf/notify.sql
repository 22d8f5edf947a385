-- A trigger function that tells every larder which follows this database of a table's changes.
-- Run this file once, and then give each table two triggers:
--
--   CREATE TRIGGER larder_rows AFTER INSERT OR UPDATE OR DELETE ON products
--       FOR EACH ROW EXECUTE FUNCTION larder_notify('key', 'product:', 'id');
--   CREATE TRIGGER larder_truncate AFTER TRUNCATE ON products
--       FOR EACH STATEMENT EXECUTE FUNCTION larder_notify('key', 'product:', 'id');
--
-- The arguments are:
--   1. 'key' or 'tag': what a row stands for in the cache
--   2. the text that goes before the row's id, to make that key or tag
--   3. the column that holds the id
--   4. the channel, if follow_channel is not 'larder'
CREATE OR REPLACE FUNCTION larder_notify() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    kind       text := TG_ARGV[0];
    prefix     text := TG_ARGV[1];
    id_column  text := TG_ARGV[2];
    channel    text := coalesce(TG_ARGV[3], 'larder');
    -- The notice that covers every row. Tags cannot be purged by their prefix.
    everything text := CASE WHEN kind = 'key' AND prefix <> '' THEN 'prefix ' || prefix
                            ELSE 'all' END;
    ids        text[];
    id         text;
BEGIN
    IF TG_NARGS NOT IN (3, 4) OR kind NOT IN ('key', 'tag') THEN
        RAISE 'larder_notify takes ''key'' or ''tag'', a prefix, a column, and optionally a channel';
    END IF;
    IF TG_LEVEL = 'STATEMENT' THEN
        PERFORM pg_notify(channel, everything);
        RETURN NULL;
    END IF;
    -- A BEFORE trigger that returned NULL would cancel the row's change.
    IF TG_WHEN <> 'AFTER' THEN
        RAISE 'larder_notify must run in an AFTER trigger';
    END IF;

    -- OLD is null for an insert, and NEW for a delete. PostgreSQL sends equal notices once.
    EXECUTE format('SELECT ARRAY[($1).%1$I::text, ($2).%1$I::text]', id_column)
        INTO ids USING OLD, NEW;
    FOREACH id IN ARRAY array_remove(ids, NULL) LOOP
        -- No key or tag is longer than 250 bytes, and a very long notice would fail the commit.
        IF octet_length(prefix || id) <= 250 THEN
            PERFORM pg_notify(channel, kind || ' ' || prefix || id);
        END IF;
    END LOOP;
    RETURN NULL;
END
$$;
