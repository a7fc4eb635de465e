-- What a PostgreSQL store has beside its tables. functions.py fills in the placeholders.

CREATE OR REPLACE FUNCTION erstwhile_append_only() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'the Erstwhile log is append-only';
END $$;

CREATE OR REPLACE TRIGGER erstwhile_events_append_only
BEFORE UPDATE OR DELETE OR TRUNCATE ON erstwhile_events
FOR EACH STATEMENT EXECUTE FUNCTION erstwhile_append_only();

-- Takes a named lock of this store until the transaction ends.
CREATE OR REPLACE FUNCTION erstwhile_lock(lock_name text, wait_ms text) RETURNS void
LANGUAGE plpgsql SET lock_timeout = 0 AS $$
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    PERFORM pg_advisory_xact_lock('erstwhile_meta'::regclass::oid::int, hashtext(lock_name));
END $$;

-- Gives a projection's table the public name, with the grants, policies and views that go with it.
-- Readers and writers queue behind the lock that this takes, so it gives up quickly.
CREATE OR REPLACE FUNCTION erstwhile_swap(rebuilt text, live text, aside text) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '200ms' AS $$
DECLARE
    repairs text[];
    repair text;
BEGIN
    IF to_regclass(live) IS NOT NULL THEN
        EXECUTE format('LOCK %I', live);
        repairs := ARRAY(
            SELECT format('GRANT %s ON %I TO %s', a.privilege_type, live,
                CASE WHEN a.grantee = 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
            FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
            WHERE c.oid = live::regclass
            UNION
            SELECT format('ALTER TABLE %I ENABLE ROW LEVEL SECURITY, %s FORCE ROW LEVEL SECURITY',
                live, CASE WHEN NOT relforcerowsecurity THEN 'NO' END)
            FROM pg_class WHERE oid = live::regclass AND relrowsecurity
            UNION
            SELECT format('CREATE POLICY %I ON %I AS %s FOR %s TO %s %s %s', policyname, live,
                permissive, cmd, (SELECT string_agg(quote_ident(r), ', ') FROM unnest(roles) r),
                'USING (' || qual || ')', 'WITH CHECK (' || with_check || ')')
            FROM pg_policies WHERE tablename = live AND schemaname = current_schema()
            UNION
            SELECT format('CREATE OR REPLACE VIEW %s %s AS %s', v.oid::regclass,
                'WITH (' || array_to_string(v.reloptions, ', ') || ')', pg_get_viewdef(v.oid))
            FROM pg_depend d JOIN pg_rewrite r ON r.oid = d.objid JOIN pg_class v ON v.oid = r.ev_class
            WHERE d.classid = 'pg_rewrite'::regclass AND d.refobjid = live::regclass
                AND v.relkind = 'v'
        );
        -- A table that has had the name before still has that time's policies.
        repairs := ARRAY(
            SELECT format('DROP POLICY %I ON %I', polname, live)
            FROM pg_policy WHERE polrelid = rebuilt::regclass
        ) || repairs;
        EXECUTE format('ALTER TABLE %I RENAME TO %I', live, aside);
    END IF;
    EXECUTE format('ALTER TABLE %I RENAME TO %I', rebuilt, live);
    FOREACH repair IN ARRAY coalesce(repairs, '{}') LOOP
        EXECUTE repair;
    END LOOP;
END $$;

-- One commit in one round trip. Each argument is a list of rows, as `Batch` describes them.
-- It returns the first position and the time recorded, or the check that failed.
-- Every statement here should walk an index, whatever the statistics of a young table say.
CREATE OR REPLACE FUNCTION erstwhile_append(
    wait_ms text, clock bigint, mark bigint, states jsonb, ${lists},
    OUT first_position bigint, OUT recorded bigint, OUT failed text
) LANGUAGE plpgsql
SET lock_timeout = 0 SET jit = off SET plan_cache_mode = force_generic_plan
SET enable_sort = off SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    others bigint;
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    IF events IS NOT NULL THEN
        PERFORM pg_advisory_xact_lock('erstwhile_meta'::regclass::oid::int, hashtext('log'));
    END IF;

    SELECT jsonb_build_array('version', c.type, c.id, c.version, newest.version) INTO failed
    FROM ${versions} c, LATERAL (
        SELECT coalesce((
            SELECT version FROM erstwhile_events
            WHERE type = c.type AND tenant = c.tenant AND id = c.id ORDER BY version DESC LIMIT 1
        ), 0) AS version OFFSET 0
    ) newest
    WHERE newest.version <> c.version LIMIT 1;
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

    SELECT position + 1, recorded_at INTO first_position, recorded
    FROM erstwhile_events ORDER BY position DESC LIMIT 1;
    first_position := coalesce(first_position, 1);
    recorded := greatest(recorded, clock);
    IF events IS NULL THEN RETURN; END IF;

    IF others > 0 THEN
        UPDATE erstwhile_generations g SET checkpoint = first_position - 1 FROM ${generations} w
        WHERE g.kind = 'state' AND g.name = w.type AND g.checkpoint IS NULL AND g.id <> w.id;
    END IF;

    INSERT INTO erstwhile_events (position, txn, recorded_at, token, cause, ${events_columns})
    SELECT first_position + n - 1, first_position, recorded, CASE WHEN n = 1 THEN mark END,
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
    PERFORM pg_notify('erstwhile', '');
END $$;
