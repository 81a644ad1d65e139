"""What every floor stands on: reading columns, blocks of rows, tables, warnings and files."""
