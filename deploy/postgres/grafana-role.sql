-- Anyone who can open a dashboard can send Grafana any SQL, so its role may only read.
-- Run this with psql 15 or later, as the user that Kneecast connects as.
\getenv password GRAFANA_DATABASE_PASSWORD
SELECT format('CREATE ROLE grafana LOGIN PASSWORD %L', :'password')
WHERE NOT EXISTS (SELECT FROM pg_roles WHERE rolname = 'grafana') \gexec
ALTER ROLE grafana SET statement_timeout = '30s';
GRANT SELECT ON ALL TABLES IN SCHEMA public TO grafana;
ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO grafana;

-- Kneecast's writers take turns through advisory locks, which by default any role may take and hold. Every role but
-- Grafana's keeps that right in this database. Only a superuser can change it.
SELECT format('GRANT EXECUTE ON FUNCTION %s TO %I', locking.oid::regprocedure, rolname),
       format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', locking.oid::regprocedure)
FROM pg_proc AS locking, pg_roles
WHERE proname ~ '^pg_(try_)?advisory_(xact_)?lock' AND rolname !~ '^(pg_|grafana$)'
  AND current_setting('is_superuser')::boolean \gexec
DO $$ BEGIN
  IF has_function_privilege('grafana', 'pg_advisory_lock(bigint)', 'EXECUTE') THEN
    RAISE WARNING 'the role grafana can still block Kneecast''s writers: run this file as a superuser too';
  END IF;
END $$;
