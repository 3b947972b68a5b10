"""Where the Engine meets the clients' reader: settings for a recording, its run, the summary, and `kalmand.track`."""
