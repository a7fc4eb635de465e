-- Lets the commits of several processes share a sync.
--
-- A writer that finds the log's lock taken leaves its batches here, and waits for the lock. Whoever
-- gets it first appends them along with its own. So when a writer's turn comes, it looks for each
-- of its batches in the log, and appends only those that are not there. Nothing depends on a row
-- being served, and only the log says what was.
CREATE UNLOGGED TABLE IF NOT EXISTS ${schema}.erstwhile_waiting (
    ticket bigint PRIMARY KEY, peers text, batches jsonb, sent_at timestamptz
);

CREATE OR REPLACE FUNCTION ${schema}.erstwhile_append_in_turn(own bigint, wait_ms text, batches jsonb)
RETURNS jsonb LANGUAGE plpgsql SET search_path = ${schema}, pg_temp
SET lock_timeout = 0 SET jit = off SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
    has_lock boolean := true;
    was_served boolean := false;
    has_appended boolean := false;
    a jsonb;
    outcome jsonb;
    outcomes jsonb := '[]';
    ticket bigint;
    sent_at timestamptz := statement_timestamp();
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    IF own IS NOT NULL THEN
        BEGIN
            -- While a ticket's lock is held, its writer is alive and has not given up.
            PERFORM pg_advisory_xact_lock(hashtextextended('erstwhile ticket', own)),
                pg_advisory_xact_lock(${log_lock});
        EXCEPTION WHEN lock_not_available THEN
            has_lock := false;
        END;
        -- If somebody is serving the row just now, this waits until they have committed.
        DELETE FROM erstwhile_waiting w WHERE w.ticket = own;
        was_served := NOT FOUND;
    END IF;

    FOR i IN 0 .. jsonb_array_length(batches) - 1 LOOP
        a := batches->i;
        outcome := NULL;
        IF was_served THEN
            SELECT jsonb_build_array(found.position, found.recorded_at, (
                SELECT ${mark} FROM erstwhile_events WHERE position < found.position
                ORDER BY position DESC LIMIT 1
            ), NULL) INTO outcome FROM ${events_of_a} e, LATERAL (
                SELECT position, recorded_at FROM erstwhile_events
                WHERE type = e.type AND tenant = e.tenant AND id = e.id AND version = e.version
                    AND token = (a->'token')::bigint OFFSET 0
            ) found WHERE e.n = 1;
        END IF;
        IF outcome IS NULL AND has_lock THEN
            SELECT jsonb_build_array(first_position, recorded, follows, failed) INTO outcome
            FROM ${append_a};
            has_appended := true;
        END IF;
        outcomes := outcomes || jsonb_build_array(outcome);
    END LOOP;

    IF own IS NOT NULL AND has_appended THEN
        BEGIN
            -- From about our own ticket on, so that the scan need not pass old deleted rows.
            FOR ticket, batches, sent_at IN
                DELETE FROM erstwhile_waiting w WHERE w.ticket = ANY (ARRAY(
                    SELECT near.ticket FROM erstwhile_waiting near
                    WHERE near.ticket > own - 200 AND near.peers = ${peers}
                    ORDER BY near.ticket LIMIT 100 FOR UPDATE SKIP LOCKED
                )) RETURNING w.ticket, w.batches, w.sent_at
            LOOP
                CONTINUE WHEN pg_try_advisory_xact_lock_shared(hashtextextended('erstwhile ticket', ticket));
                FOR i IN 0 .. jsonb_array_length(batches) - 1 LOOP
                    a := batches->i;
                    PERFORM FROM ${append_a};
                END LOOP;
            END LOOP;
        EXCEPTION WHEN OTHERS THEN
            NULL;  -- The error is not ours. Its writer meets it when its own turn comes.
        END;
    END IF;
    RETURN outcomes;
END $$;

-- For each batch it gives what erstwhile_append does, or null if the lock was not to be had.
-- A procedure that commits cannot have settings of its own, so it is told its quoted schema.
CREATE OR REPLACE PROCEDURE ${schema}.erstwhile_commit(
    home text, wait_ms text, batches jsonb, INOUT outcomes text, INOUT own bigint
) LANGUAGE plpgsql AS $$
DECLARE
    path text := pg_catalog.set_config('search_path', home || ', pg_temp', true);
BEGIN
    IF NOT pg_try_advisory_xact_lock(${log_lock}) THEN
        own := txid_current();
        -- The row may outlive its writer, so it must hold nothing that is being erased, or has been.
        IF pg_try_advisory_xact_lock_shared(${erasure_lock}) THEN
            INSERT INTO erstwhile_waiting SELECT own, ${peers}, batches, statement_timestamp()
            WHERE NOT EXISTS (
                SELECT FROM jsonb_array_elements(batches) a,
                    erstwhile_append(false, wait_ms, 0, 0, NULL, ${versions_of_a_alone})
                WHERE failed IS NOT NULL);
        END IF;
        COMMIT;  -- The table is unlogged, so this waits for no disk.
        path := pg_catalog.set_config('search_path', path, true);
    END IF;
    outcomes := erstwhile_append_in_turn(own, wait_ms, batches);

    -- Whoever committed for us may have been cut off from the standbys. Nobody queues behind this wait.
    IF own IS NOT NULL AND pg_catalog.current_setting('synchronous_standby_names') <> '' THEN
        COMMIT;
        path := pg_catalog.set_config('search_path', path, true);
        PERFORM erstwhile_await_standbys();
    END IF;
END $$;
