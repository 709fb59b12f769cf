"""What people read: text, pandas tables and progress bars."""
