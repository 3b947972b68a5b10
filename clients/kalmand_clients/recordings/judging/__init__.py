"""Where names are ambiguous, a file's first rows decide: the reading that gives possible motion is the right one."""
