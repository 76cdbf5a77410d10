"""From a table to variables and their leaves. What a column is gets decided here."""
