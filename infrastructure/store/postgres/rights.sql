
-- Gives a new table the grants, policies and owner of another, and nothing more: the default
-- privileges that it was born with may include some that were since revoked from the other.
CREATE OR REPLACE FUNCTION ${schema}.erstwhile_copy_rights(source regclass, target regclass)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        WITH granted AS (
            SELECT c.oid, c.relowner, '' AS columns, a.*
            FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
            WHERE c.oid IN (source, target)
            UNION ALL
            SELECT attrelid, 0, format('(%I)', attname), a.* FROM pg_attribute, aclexplode(attacl) a
            WHERE attrelid = source
                AND attname IN (SELECT attname FROM pg_attribute WHERE attrelid = target)
        ), named AS (
            SELECT *, CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS who
            FROM granted
        )
        SELECT sql FROM (
            SELECT DISTINCT 1, format('REVOKE ALL ON %s FROM %s', target, who)
            FROM named WHERE oid = target AND grantee <> relowner
            UNION ALL
            SELECT 2, format('GRANT %s ON %s TO %s %s',
                string_agg(privilege_type || columns, ', '), target, who,
                CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
            FROM named WHERE oid = source GROUP BY who, is_grantable
            UNION ALL
            SELECT 3, format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, %s FORCE ROW LEVEL SECURITY',
                target, CASE WHEN NOT relforcerowsecurity THEN 'NO' END)
            FROM pg_class WHERE oid = source AND relrowsecurity
            UNION ALL
            SELECT 4, format('CREATE POLICY %I ON %s AS %s FOR %s TO %s %s %s', policyname, target,
                permissive, cmd, (SELECT string_agg(quote_ident(r), ', ') FROM unnest(roles) r),
                'USING (' || qual || ')', 'WITH CHECK (' || with_check || ')')
            FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                JOIN pg_policies ON schemaname = nspname AND tablename = relname
            WHERE c.oid = source
            UNION ALL
            SELECT 5, format('ALTER TABLE %s OWNER TO %s', target, relowner::regrole) FROM pg_class
            WHERE oid = source AND pg_has_role(relowner, 'USAGE')
                AND (has_schema_privilege(relowner, relnamespace, 'CREATE')
                    OR current_setting('is_superuser') = 'on' AND current_user = session_user)
        ) AS steps(step, sql) ORDER BY step
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;

GRANT EXECUTE ON FUNCTION ${schema}.erstwhile_copy_rights TO PUBLIC;

