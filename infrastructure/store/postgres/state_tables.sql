-- Creates and drops a generation's tables, and points a type's view at one of them.
--
-- Each deploy needs new tables, and the application's role may have no right to create any. So
-- erstwhile_alter runs as the store's owner. It takes its request from a row of erstwhile_meta,
-- which only a role that may write to the store can leave there, and it touches no other row. The
-- request holds no SQL: each name is quoted or checked, and each type is one of a fixed few.

CREATE OR REPLACE FUNCTION ${schema}.erstwhile_alter(meta regclass, request_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $function$
DECLARE
    home text;
    request jsonb;
    suffix text;
    present text;
    past text;
    writer text;
    indexable text := $$state <> ''$$;
    relation text;
    part jsonb;
    index jsonb;
    columns text;
    given text;
    body text := '';
    template regclass;
    statement text;
    options text;
    former text;
    former_columns text[];
BEGIN
    SELECT n.nspname INTO home
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_proc p ON p.pronamespace = n.oid
    WHERE c.oid = meta AND p.proname = 'erstwhile_alter' AND pg_get_userbyid(p.proowner) = current_user;
    IF home IS NULL THEN
        RAISE insufficient_privilege USING MESSAGE = 'the table is not one of this owner''s stores';
    END IF;
    IF NOT starts_with(request_name, 'request ') THEN
        RAISE insufficient_privilege USING MESSAGE = 'this is not a request';
    END IF;
    EXECUTE format('DELETE FROM %I.erstwhile_meta WHERE name = $1 RETURNING value::jsonb', home)
    INTO STRICT request USING request_name;
    suffix := to_hex((request->>'generation')::bigint);
    present := 'erstwhile_present_' || suffix;
    past := 'erstwhile_past_' || suffix;
    writer := 'erstwhile_write_' || suffix;
    IF (request->'is_shared')::boolean THEN
        indexable := indexable || $$ AND tenant = ''$$;
    END IF;

    IF request->>'action' = 'drop' THEN
        EXECUTE format('DROP TABLE IF EXISTS %1$I.%2$I, %1$I.%3$I', home, present, past);
        EXECUTE format('DROP FUNCTION IF EXISTS %I.%I', home, writer);

    ELSIF request->>'action' = 'resample' THEN
        -- Not another role's table, whose triggers would run with the owner's rights.
        SELECT oid INTO STRICT template FROM pg_class
        WHERE oid = format('%I.%I', home, 'erstwhile_' || (request->>'table'))::regclass
            AND pg_get_userbyid(relowner) = current_user;
        EXECUTE format('SELECT %I.erstwhile_resample($1)', home) USING template;

    ELSIF request->>'action' = 'create' THEN
        -- The past comes first, since its rows are copied from the present ones before they change.
        FOREACH relation IN ARRAY ARRAY[past, present] LOOP
            part := request->(CASE relation WHEN past THEN 'past' ELSE 'present' END);
            CONTINUE WHEN part IS NULL;
            SELECT
                string_agg(format('%I %s', c->>0, type), ', ' ORDER BY n),
                string_agg(format('(r->>%s)::%s%s', n - 1, type,
                    CASE WHEN c->>0 LIKE '%position' THEN ' + $1' END), ', ' ORDER BY n)
            INTO columns, given
            FROM jsonb_array_elements(part->'columns') WITH ORDINALITY AS listed(c, n), LATERAL (
                SELECT CASE c->>1 WHEN 'int' THEN 'bigint' WHEN 'real' THEN 'float8' ELSE 'text COLLATE "C"' END
            ) AS kind(type);

            -- Room on each page lets an updated row stay there, without new index entries.
            EXECUTE format('CREATE TABLE %I.%I (%s, PRIMARY KEY %s', home, relation, columns,
                CASE relation WHEN past THEN '(until_position))' ELSE '(tenant, id)) WITH (fillfactor = 85)' END);
            -- The condition always holds. It keeps a planner without statistics from choosing such
            -- an index for a read by id.
            FOR index IN SELECT jsonb_array_elements(part->'indexes') LOOP
                EXECUTE format('CREATE INDEX ON %I.%I (%s) WHERE %s', home, relation,
                    (SELECT string_agg(quote_ident(name), ', ') FROM jsonb_array_elements_text(index) name),
                    indexable);
            END LOOP;
            template := coalesce(
                to_regclass(format('%I.%I', home,
                    left(relation, -length(suffix)) || to_hex((request->>'like')::bigint))),
                format('%I.erstwhile_state_snapshots', home)::regclass);
            EXECUTE format('SELECT %I.erstwhile_copy_rights($1, $2)', home)
            USING template, format('%I.%I', home, relation)::regclass;

            IF relation = past THEN
                SELECT string_agg(format('s.%I', c->>0), ', ' ORDER BY n) INTO columns
                FROM jsonb_array_elements(part->'columns') WITH ORDINALITY AS listed(c, n)
                WHERE c->>0 NOT IN ('until_position', 'until_at', 'data');
                body := format($past$
                    INSERT INTO %1$I
                    SELECT (r->0)::bigint + $1, (r->1)::bigint, %3$s,
                        CASE WHEN length(s.data) <= %5$s OR s.checksum IS NULL THEN s.data ELSE '' END
                    FROM jsonb_array_elements($2->1) r, LATERAL (
                        SELECT * FROM %2$I WHERE tenant = r->>2 AND id = r->>3 OFFSET 0
                    ) s;
                    IF $2->2 <> '[]' THEN
                        INSERT INTO %1$I SELECT %4$s FROM jsonb_array_elements($2->2) r;
                    END IF;
                $past$, past, present, columns, given, (request->>'largest_past_state')::int);
            ELSE
                SELECT string_agg(format('%1$I = excluded.%1$I', c->>0), ', ') INTO columns
                FROM jsonb_array_elements(part->'columns') c WHERE c->>0 NOT IN ('tenant', 'id');
                body := body || format($present$
                    INSERT INTO %I SELECT %s FROM jsonb_array_elements($2->0) r
                    ON CONFLICT (tenant, id) DO UPDATE SET %s;
                $present$, present, given, columns);
            END IF;
        END LOOP;
        -- A function of its own keeps its plans. It takes the first position, which is NULL if
        -- the append has failed, and `PlacedRows`.
        EXECUTE format('CREATE FUNCTION %I.%I(bigint, jsonb) RETURNS void LANGUAGE plpgsql STRICT '
            'SET search_path = %I, pg_temp SET plan_cache_mode = force_generic_plan %s AS %L',
            home, writer, home, CASE WHEN request ? 'past' THEN 'SET enable_seqscan = off SET jit = off' END,
            'BEGIN ' || body || ' END');
        EXECUTE format('GRANT EXECUTE ON FUNCTION %I.%I TO PUBLIC', home, writer);

    ELSIF request->>'action' = 'show' THEN
        relation := format('%I.%I', home, 'erstwhile_records_' || (request->>'type'));
        template := to_regclass(relation);
        -- The columns that the view has keep their places, so that it can be replaced under the
        -- views that read it. One that the type has lost is empty.
        WITH wanted AS (
            SELECT (c->>0)::name AS name, n, format(CASE c->>1
                WHEN 'uuid' THEN '%1$I::uuid'
                WHEN 'bool' THEN '%1$I <> 0'
                WHEN 'int' THEN $$CASE WHEN %2$I = '' THEN %1$I / 2 ELSE split_part(%2$I, ' ', 2)::numeric END$$
                WHEN 'decimal' THEN $$round(CASE WHEN %2$I = '' THEN %1$I * 0.0000005
                    ELSE split_part(%2$I, ' ', 2)::numeric END, %3$I::int)$$
                WHEN 'real' THEN '%4$I'
                -- In two parts, since a float loses digits, and PostgreSQL 14 reads only 32 bits from text.
                WHEN 'duration' THEN $$make_interval(hours => (%1$I / 2 / 3600000000)::int)
                    + %1$I / 2 %% 3600000000 * interval '1 microsecond'$$
                WHEN 'time' THEN $$to_timestamp(%1$I / 1000000) + %1$I %% 1000000 * interval '1 microsecond'$$
                WHEN 'date' THEN $$date '1970-01-01' + %1$I::int$$
                WHEN 'time of day' THEN $$time '00:00' + %1$I * interval '1 microsecond'$$
                -- PostgreSQL refuses JSON that holds a NUL.
                WHEN 'json' THEN $$regexp_replace(nullif(data, ''),
                    E'(?<!\\\\)((\\\\\\\\)*)\\\\u0000', E'\\1\\\\ufffd', 'g')::jsonb #> %5$L$$
                ELSE '%1$I' END,
                c->>2, (c->>2) || '_rest', (c->>2) || '_places', (c->>2) || '_real',
                ARRAY(SELECT jsonb_array_elements_text(c->3))) AS sql
            FROM jsonb_array_elements(request->'columns') WITH ORDINALITY AS listed(c, n)
        ), shown AS (
            SELECT attname AS name, attnum, format('NULL::%s%s', format_type(atttypid, atttypmod),
                CASE WHEN attcollation <> 0 THEN ' COLLATE "C"' END) AS sql
            FROM pg_attribute WHERE attrelid = template AND attnum > 0
        )
        SELECT
            string_agg(format('%s AS %I', w.sql, name), ', ' ORDER BY n) FILTER (WHERE n IS NOT NULL),
            string_agg(format('%s AS %I', coalesce(w.sql, s.sql), name), ', ' ORDER BY attnum, n)
        INTO columns, given FROM wanted w FULL JOIN shown s USING (name);
        body := format('FROM %I.%I WHERE %s', home, present, indexable);

        options := (SELECT 'WITH (' || array_to_string(reloptions, ', ') || ')' FROM pg_class WHERE oid = template);
        former := rtrim(pg_get_viewdef(template), ';');
        former_columns := ARRAY(SELECT attname || ' ' || atttypid FROM pg_attribute WHERE attrelid = template);

        BEGIN
            EXECUTE format('CREATE OR REPLACE VIEW %s %s AS SELECT %s %s', relation, options, given, body);
        EXCEPTION WHEN invalid_table_definition THEN
            -- A column has another type, so the view has to be made anew.
            EXECUTE format('ALTER VIEW %s RENAME TO %I', relation, 'erstwhile_replaced_' || suffix);
            given := columns;
            EXECUTE format('CREATE VIEW %s %s AS SELECT %s %s', relation, options, given, body);
            EXECUTE format('SELECT %I.erstwhile_copy_rights($1, $2)', home) USING template, relation::regclass;
            EXECUTE format('DROP VIEW %s', template);
        END;

        IF template IS NULL THEN
            -- A new view can be read by those who can read the log, whatever the default privileges.
            FOR statement IN
                SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', relation,
                    CASE WHEN a.grantee = 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
                FROM pg_class c, aclexplode(c.relacl) a
                WHERE c.oid = relation::regclass AND a.grantee <> c.relowner
            LOOP
                EXECUTE statement;
            END LOOP;
            FOR statement IN
                SELECT format('GRANT SELECT ON %s TO %s', relation,
                    CASE WHEN a.grantee = 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
                FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
                WHERE c.oid = format('%I.erstwhile_events', home)::regclass AND a.privilege_type = 'SELECT'
            LOOP
                EXECUTE statement;
            END LOOP;
        ELSIF (request->'keeps_former')::boolean AND coalesce(options, '') NOT LIKE '%security_invoker%' THEN
            -- A transaction that began earlier gets this definition too, and cannot see the new
            -- table's rows. It can be told by not seeing that this generation has the view.
            SELECT string_agg(CASE WHEN attname || ' ' || atttypid = ANY (former_columns)
                THEN quote_ident(attname) ELSE 'NULL' END, ', ' ORDER BY attnum)
            INTO columns FROM pg_attribute WHERE attrelid = relation::regclass;
            statement := format($$EXISTS (SELECT FROM %I.erstwhile_generations WHERE id = %s AND "table" <> '')$$,
                home, (request->>'generation')::bigint);
            EXECUTE format('CREATE OR REPLACE VIEW %s %s AS SELECT %s %s AND %s '
                'UNION ALL SELECT %s FROM (%s) former WHERE NOT %s',
                relation, options, given, body, statement, columns, former, statement);
        END IF;
    END IF;
END $function$;

GRANT EXECUTE ON FUNCTION ${schema}.erstwhile_alter TO PUBLIC;

-- Replaces the values that the planner has sampled from a table, if it has any.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_resample(target regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    names text;
    blanks text;
    place tid;
BEGIN
    -- It waits for an ANALYZE that may have read a row before it was erased.
    EXECUTE format('LOCK %s IN SHARE UPDATE EXCLUSIVE MODE', target);
    IF NOT EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = target
            AND (relrowsecurity OR EXISTS (SELECT FROM pg_stats WHERE schemaname = nspname AND tablename = relname))
    ) THEN
        RETURN;
    END IF;
    EXECUTE format('ANALYZE %s', target);
    IF (SELECT reltuples > 0 FROM pg_class WHERE oid = target) THEN RETURN; END IF;

    -- ANALYZE keeps the old sample if it finds no row. So it is shown a blank one, which nobody else sees.
    SELECT string_agg(quote_ident(attname), ', '),
        string_agg(CASE typcategory WHEN 'D' THEN $blank$'epoch'$blank$ ELSE $blank$'0'$blank$ END, ', ')
    INTO names, blanks FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = target AND attnum > 0 AND attnotnull AND NOT atthasdef AND attidentity = '';
    EXECUTE format('INSERT INTO %s (%s) VALUES (%s) RETURNING ctid', target, names, blanks) INTO place;
    EXECUTE format('ANALYZE %s', target);
    EXECUTE format('DELETE FROM %s WHERE ctid = $1', target) USING place;
    IF (SELECT reltuples <= 0 FROM pg_class WHERE oid = target) THEN
        RAISE lock_not_available USING MESSAGE = format('%s is too sparse to sample until it is vacuumed', target);
    END IF;
END $$;

GRANT EXECUTE ON FUNCTION ${schema}.erstwhile_resample TO PUBLIC;

-- Keeps a generation's tables from being dropped until the transaction ends, if they still exist.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_hold(generation bigint) RETURNS boolean
LANGUAGE plpgsql SET search_path = ${schema}, pg_temp AS $$
BEGIN
    EXECUTE format('LOCK %I IN ACCESS SHARE MODE', 'erstwhile_present_' || to_hex(generation));
    RETURN true;
EXCEPTION WHEN undefined_table THEN
    RETURN false;
END $$;
