"""Product plus model to price: picks the engine and batches a book."""
