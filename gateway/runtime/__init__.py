"""What all running parts share: tasks, backoff, sockets, problems and deadlines."""
