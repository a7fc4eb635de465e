-- What a PostgreSQL store has beside its tables. functions.py fills in the placeholders.

CREATE OR REPLACE FUNCTION ${schema}.erstwhile_append_only() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'the Erstwhile log is append-only';
END $$;

CREATE OR REPLACE TRIGGER erstwhile_events_append_only
BEFORE DELETE OR TRUNCATE ON ${schema}.erstwhile_events
FOR EACH STATEMENT EXECUTE FUNCTION ${schema}.erstwhile_append_only();

CREATE OR REPLACE FUNCTION ${schema}.erstwhile_only_erasure() RETURNS trigger
LANGUAGE plpgsql SET search_path = ${schema}, pg_temp AS $$
BEGIN
    IF ${is_erasure} THEN RETURN NEW; END IF;
    RAISE EXCEPTION 'the Erstwhile log is append-only';
END $$;

CREATE OR REPLACE TRIGGER erstwhile_events_only_erasure BEFORE UPDATE ON ${schema}.erstwhile_events
FOR EACH ROW EXECUTE FUNCTION ${schema}.erstwhile_only_erasure();

-- Takes a named lock of this store until the transaction ends.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_lock(lock_name text, wait_ms text) RETURNS void
LANGUAGE plpgsql SET search_path = ${schema}, pg_temp SET lock_timeout = 0 AS $$
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    PERFORM pg_advisory_xact_lock('erstwhile_meta'::regclass::oid::int, hashtext(lock_name));
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
END $$;

-- Makes this transaction's commit wait for the synchronous standbys, and so for all earlier commits.
-- Only one that has written waits, and a row's lock is the least that can be written.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_await_standbys() RETURNS void
LANGUAGE plpgsql SET search_path = ${schema}, pg_temp AS $$
BEGIN
    IF current_setting('synchronous_standby_names') <> '' AND current_setting('transaction_read_only') = 'off'
        AND has_table_privilege('erstwhile_meta', 'UPDATE') THEN
        PERFORM FROM erstwhile_meta WHERE name = 'format' FOR KEY SHARE;
        IF current_setting('synchronous_commit') = 'off' THEN
            PERFORM set_config('synchronous_commit', 'on', true);
        END IF;
    END IF;
END $$;

GRANT EXECUTE ON FUNCTION ${schema}.erstwhile_await_standbys TO PUBLIC;

-- One commit in one round trip. Each argument is a list of rows, as `Batch` describes them.
-- `clock` is the writer's time, to which the server adds what has passed since any `sent_at`.
-- It returns the first position, the time recorded and the mark of the event before, or the check that failed.
-- Every statement here should walk an index, whatever the statistics of a young table say.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_append(
    may_wait boolean, wait_ms text, clock bigint, new_token bigint, states jsonb, ${lists},
    sent_at timestamptz DEFAULT NULL,
    OUT first_position bigint, OUT recorded bigint, OUT follows bigint, OUT failed text
) LANGUAGE plpgsql SET search_path = ${schema}, pg_temp
SET lock_timeout = 0 SET jit = off SET plan_cache_mode = force_generic_plan
SET enable_sort = off SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    others bigint;
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    IF events IS NOT NULL AND NOT pg_try_advisory_xact_lock(${log_lock}) THEN
        IF NOT may_wait THEN
            failed := '["busy"]';
            RETURN;
        END IF;
        PERFORM pg_advisory_xact_lock(${log_lock});
    END IF;

    SELECT jsonb_build_array('version', c.type, c.id, c.version, coalesce(newest.version, 0))
    INTO failed FROM ${versions} c LEFT JOIN LATERAL (
        SELECT version, ${record_mark} AS mark FROM erstwhile_events
        WHERE type = c.type AND tenant = c.tenant AND id = c.id ORDER BY version DESC LIMIT 1
    ) newest ON true
    WHERE coalesce(newest.version, 0) <> c.version OR newest.mark <> c.mark LIMIT 1;
    IF failed IS NOT NULL THEN RETURN; END IF;

    -- Our own generations must have every earlier event. Any others are about to fall behind.
    SELECT CASE WHEN bool_or(w.id <> 0 AND found.ours = 0) THEN '["behind"]' END, sum(found.rest)
    INTO failed, others FROM ${generations} w, LATERAL (
        SELECT count(*) FILTER (WHERE g.id = w.id) AS ours, count(*) FILTER (WHERE g.id <> w.id) AS rest
        FROM erstwhile_generations g WHERE g.kind = 'state' AND g.name = w.type AND g.checkpoint IS NULL
    ) found;
    IF failed IS NOT NULL THEN RETURN; END IF;

    IF claims IS NOT NULL THEN
        SELECT jsonb_build_array('claim', ${claims_columns}) INTO failed FROM ${claims} c
        WHERE c.leaving < (
            SELECT count(*) FROM erstwhile_lookup_keys l
            WHERE l.generation = c.generation AND l.name = c.name AND l.closed = 0
                AND l.key = c.key AND l.tenant = c.tenant
        ) LIMIT 1;
        IF failed IS NOT NULL THEN RETURN; END IF;
    END IF;

    SELECT position + 1, recorded_at, ${mark} INTO first_position, recorded, follows
    FROM erstwhile_events ORDER BY position DESC LIMIT 1;
    first_position := coalesce(first_position, 1);
    recorded := greatest(
        recorded, clock, clock + (extract(epoch FROM clock_timestamp() - sent_at) * 1000000)::bigint);
    IF events IS NULL THEN
        IF new_token <> 0 THEN PERFORM erstwhile_await_standbys(); END IF;
        RETURN;
    END IF;

    IF others > 0 THEN
        UPDATE erstwhile_generations g SET checkpoint = first_position - 1 FROM ${generations} w
        WHERE g.kind = 'state' AND g.name = w.type AND g.checkpoint IS NULL AND g.id <> w.id;
    END IF;

    INSERT INTO erstwhile_events (position, txn, recorded_at, token, cause, ${events_columns})
    SELECT first_position + n - 1, first_position, recorded, new_token,
        CASE WHEN cause < 0 THEN first_position - cause - 1 ELSE cause END, ${events_columns}
    FROM ${events} e;

    -- Each generation has its own tables, and a function that writes to them.
    IF states IS NOT NULL THEN
        FOR i IN 0 .. jsonb_array_length(states) - 1 LOOP
            EXECUTE format('SELECT %I($1, $2)', states->i->>0) USING first_position, states->i->1;
        END LOOP;
    END IF;

    IF snapshots IS NOT NULL THEN
        INSERT INTO erstwhile_state_snapshots (${snapshots_columns})
        SELECT ${snapshots_columns} FROM ${snapshots} s;
    END IF;

    IF released IS NOT NULL THEN
        UPDATE erstwhile_lookup_keys l
        SET closed = 1, until_position = first_position + r.until_position, until_at = r.until_at
        FROM ${released} r
        WHERE l.generation = r.generation AND l.name = r.name AND l.closed = 0 AND l.key = r.key
            AND l.tenant = r.tenant AND l.id = r.id;
    END IF;

    IF acquired IS NOT NULL THEN
        INSERT INTO erstwhile_lookup_keys (since_position, until_position, ${acquired_columns})
        SELECT first_position + since_position, first_position + until_position, ${acquired_columns}
        FROM ${acquired} a;
    END IF;

    IF outbox IS NOT NULL THEN
        INSERT INTO erstwhile_deliveries (position, ${outbox_columns})
        SELECT first_position + position, ${outbox_columns} FROM ${outbox} o;
    END IF;

    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
END $$;
