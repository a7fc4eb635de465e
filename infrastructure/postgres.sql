-- What a PostgreSQL store has beside its tables.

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

-- Puts a rebuilt table in the place of the live one, with its grants, policies and views.
-- Readers and writers queue behind the lock that this takes, so it gives up quickly.
CREATE OR REPLACE FUNCTION erstwhile_swap(rebuilt text, live text) RETURNS void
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
        EXECUTE format('ALTER TABLE %I RENAME TO %I', live, rebuilt || '_old');
    END IF;
    EXECUTE format('ALTER TABLE %I RENAME TO %I', rebuilt, live);
    FOREACH repair IN ARRAY coalesce(repairs, '{}') LOOP
        EXECUTE repair;
    END LOOP;
    EXECUTE format('DROP TABLE IF EXISTS %I', rebuilt || '_old');
END $$;

-- One commit in one round trip. Each argument is a list of rows, as `Batch` describes them.
-- It returns the first position and the time recorded, or the check or claim that failed.
-- Every statement here should walk an index, whatever the statistics of a young table say.
CREATE OR REPLACE FUNCTION erstwhile_append(
    wait_ms text, clock bigint, mark bigint, checks jsonb, claims jsonb, events jsonb,
    states jsonb, snapshots jsonb, closing jsonb, opening jsonb, outbox jsonb,
    OUT first_position bigint, OUT recorded bigint, OUT failed text
) LANGUAGE plpgsql
SET lock_timeout = 0 SET jit = off SET plan_cache_mode = force_generic_plan
SET enable_sort = off SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $$
BEGIN
    PERFORM set_config('lock_timeout', wait_ms, true);
    IF events IS NOT NULL THEN
        PERFORM pg_advisory_xact_lock('erstwhile_meta'::regclass::oid::int, hashtext('log'));
    END IF;

    SELECT (c || to_jsonb(newest.version))::text INTO failed
    FROM jsonb_array_elements(checks) c, LATERAL (
        SELECT coalesce((
            SELECT version FROM erstwhile_events
            WHERE type = c->>0 AND tenant = c->>1 AND id = c->>2 ORDER BY version DESC LIMIT 1
        ), 0) AS version OFFSET 0
    ) newest
    WHERE newest.version <> (c->3)::bigint LIMIT 1;
    IF failed IS NOT NULL THEN RETURN; END IF;

    IF claims IS NOT NULL THEN
        SELECT c::text INTO failed FROM jsonb_array_elements(claims) c, LATERAL (
            SELECT FROM erstwhile_lookups
            WHERE type = c->>0 AND name = c->>1 AND closed = 0 AND key = c->>2
                AND tenant = c->>3 AND id <> c->>4 LIMIT 1
        ) holder LIMIT 1;
        IF failed IS NOT NULL THEN RETURN; END IF;
    END IF;

    SELECT position + 1, recorded_at INTO first_position, recorded
    FROM erstwhile_events ORDER BY position DESC LIMIT 1;
    first_position := coalesce(first_position, 1);
    recorded := greatest(recorded, clock);
    IF events IS NULL THEN RETURN; END IF;

    INSERT INTO erstwhile_events
    SELECT first_position + n - 1, first_position, recorded, CASE WHEN n = 1 THEN mark END,
        r->>0, r->>1, r->>2, (r->3)::bigint, r->>4, r->>5, r->>6, r->>7, r->>8, (r->9)::bigint,
        r->>10, r->>11, r->>12,
        CASE WHEN (r->>13)::bigint < 0 THEN first_position - (r->>13)::bigint - 1
            ELSE (r->>13)::bigint END,
        r->>14
    FROM jsonb_array_elements(events) WITH ORDINALITY AS e(r, n);

    INSERT INTO erstwhile_state
    SELECT r->>0, r->>1, r->>2, (r->3)::bigint, r->>4, r->>5, (r->6)::bigint, (r->7)::bigint,
        (r->8)::bigint, (r->9)::bigint, r->>10, r->>11, r->>12, (r->13)::bigint
    FROM jsonb_array_elements(states) r
    ON CONFLICT (type, tenant, id) DO UPDATE SET
        version = excluded.version, state = excluded.state, workspace = excluded.workspace,
        at = excluded.at, since = excluded.since, snapshot_version = excluded.snapshot_version,
        snapshot_at = excluded.snapshot_at, spent = excluded.spent, data = excluded.data,
        fingerprint = excluded.fingerprint, checksum = excluded.checksum;

    IF snapshots IS NOT NULL THEN
        INSERT INTO erstwhile_snapshots
        SELECT r->>0, r->>1, r->>2, (r->3)::bigint, r->>4, r->>5, (r->6)::bigint, (r->7)::bigint,
            (r->8)::bigint, (r->9)::bigint, r->>10, r->>11, r->>12, (r->13)::bigint, r->>14
        FROM jsonb_array_elements(snapshots) r;
    END IF;

    IF closing IS NOT NULL THEN
        UPDATE erstwhile_lookups
        SET closed = 1, until_position = first_position + (r->0)::bigint, until_at = (r->1)::bigint
        FROM jsonb_array_elements(closing) r
        WHERE type = r->>2 AND name = r->>3 AND closed = 0 AND key = r->>4 AND tenant = r->>5
            AND id = r->>6;
    END IF;

    IF opening IS NOT NULL THEN
        INSERT INTO erstwhile_lookups
        SELECT r->>0, r->>1, (r->2)::bigint, r->>3, r->>4, r->>5, first_position + (r->6)::bigint,
            (r->7)::bigint, first_position + (r->>8)::bigint, (r->>9)::bigint, r->>10
        FROM jsonb_array_elements(opening) r;
    END IF;

    IF outbox IS NOT NULL THEN
        INSERT INTO erstwhile_outbox
        SELECT first_position + (r->0)::bigint, r->>1, (r->2)::bigint, r->>3, r->>4, r->>5, r->>6,
            (r->7)::bigint, (r->8)::bigint, (r->9)::bigint, (r->10)::bigint, r->>11
        FROM jsonb_array_elements(outbox) r;
    END IF;

    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    PERFORM pg_notify('erstwhile', '');
END $$;
