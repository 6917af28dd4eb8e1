"""`gwas`, and the windows of a scan."""
