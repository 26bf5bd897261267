"""Values in PostgreSQL's text and binary forms, and the messages that carry rows of them."""
