-- Anyone who can open a dashboard can send Grafana any SQL, so its role may only read.
-- Run this with psql 15 or later, as the user that Kneecast connects as.
\getenv password GRAFANA_DATABASE_PASSWORD
SELECT format('CREATE ROLE grafana LOGIN PASSWORD %L', :'password')
WHERE NOT EXISTS (SELECT FROM pg_roles WHERE rolname = 'grafana') \gexec
ALTER ROLE grafana SET statement_timeout = '30s';
GRANT SELECT ON ALL TABLES IN SCHEMA public TO grafana;
ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO grafana;
