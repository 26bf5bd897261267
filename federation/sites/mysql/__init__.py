"""MariaDB and MySQL servers as member sites."""
