"""Job files, tables and saved models. Every check of a user's file is here."""
