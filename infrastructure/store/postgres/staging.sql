
-- Batches that wait in a host's transaction. Each row is gone before that commits, so nobody else
-- ever sees one.
CREATE UNLOGGED TABLE IF NOT EXISTS ${schema}.erstwhile_staged (
    txn bigint, number bigint, token bigint, staged_at timestamptz, arguments jsonb,
    PRIMARY KEY (txn, number)
);

-- Takes some advisory locks, or gives up after a while.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_take_turns(turns jsonb, wait_ms text) RETURNS void
LANGUAGE plpgsql SET search_path = ${schema}, pg_temp SET lock_timeout = 0 AS $$
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    PERFORM pg_advisory_xact_lock(turn::bigint) FROM jsonb_array_elements(turns) turn;
EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
    NULL;
END $$;

CREATE OR REPLACE FUNCTION ${schema}.erstwhile_append_staged(a jsonb, staged_at timestamptz)
RETURNS jsonb LANGUAGE sql SET search_path = ${schema}, pg_temp AS $$
    SELECT failed::jsonb FROM erstwhile_append(true, a->>'wait', (a->'now')::bigint, (a->'token')::bigint,
        a->'states', ${lists_of_a}, CASE WHEN (a->'ticks')::boolean THEN staged_at END)
$$;

-- Appends a staged batch as its transaction commits, unless Python has done so.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_place() RETURNS trigger
LANGUAGE plpgsql SET search_path = ${schema}, pg_temp AS $$
DECLARE
    a jsonb := NEW.arguments;
    failed jsonb;
    details jsonb;
BEGIN
    DELETE FROM erstwhile_staged WHERE txn = NEW.txn AND number = NEW.number;
    IF NOT FOUND THEN RETURN NULL; END IF;
    IF a IS NULL THEN
        RAISE EXCEPTION 'Erstwhile has events waiting in this transaction: commit it through Django or SQLAlchemy';
    END IF;
    failed := erstwhile_append_staged(a, NEW.staged_at);

    -- Other code has written since. The events go in alone, and whoever next reads derives the rest.
    IF failed->>0 = 'behind' AND NOT a ? 'claims' THEN
        a := a - '{states, snapshots, released, acquired}'::text[] || jsonb_build_object('generations',
            (SELECT jsonb_agg(jsonb_build_array(g.type, 0)) FROM ${generations_of_a} g));
        failed := erstwhile_append_staged(a, NEW.staged_at);
    END IF;

    IF failed->>0 = 'version' THEN
        RAISE EXCEPTION 'Erstwhile lost a race: %', failed - 0 USING ERRCODE = 'EW001';
    ELSIF failed->>0 = 'claim' THEN
        SELECT jsonb_build_array(g.type, c.name, c.key) INTO details
        FROM ${generations_of_a} g, ${failed_claim} c WHERE g.id = c.generation;
        RAISE EXCEPTION 'Erstwhile lost a race: %', details USING ERRCODE = 'EW002';
    ELSIF failed IS NOT NULL THEN
        SELECT jsonb_build_array(e.type, e.id, e.version - 1) INTO details FROM ${events_of_a} e LIMIT 1;
        RAISE EXCEPTION 'Erstwhile lost a race: %', details USING ERRCODE = 'EW003';
    END IF;
    RETURN NULL;
END $$;

DROP TRIGGER IF EXISTS erstwhile_place ON ${schema}.erstwhile_staged;
CREATE CONSTRAINT TRIGGER erstwhile_place AFTER INSERT ON ${schema}.erstwhile_staged
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION ${schema}.erstwhile_place();
-- Even for a session that has turned triggers off, which would otherwise lose its events.
ALTER TABLE ${schema}.erstwhile_staged ENABLE ALWAYS TRIGGER erstwhile_place;
