"""Everything that runs: the services, their backends, the web page and the command line."""
