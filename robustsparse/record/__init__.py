"""A fit as plain frozen data, and the files that hold it."""
