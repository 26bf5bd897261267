"""PostgreSQL's protocol 3. `server` accepts connections, and a `session` serves each."""
