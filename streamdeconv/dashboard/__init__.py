"""A web page of live streams, served by a process that is an ordinary client of the daemon."""
