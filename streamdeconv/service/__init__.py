"""The daemon. A frame goes from `daemon` through `backlog` and `served` to `publisher`."""
