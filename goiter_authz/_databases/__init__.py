"""What differs between PostgreSQL, SQLite and MariaDB, as one class for each."""
