"""Where rows come from. Each source finds its own, hands them down to be stored, and records what it has read."""
