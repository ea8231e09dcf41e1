"""The records that everything passes around, and the rules for files and folders."""
