# Writes the expression of 271 myoblasts (Trapnell et al., 2014) and the gene sets of KEGG and of the
# Gene Ontology. Called by pathways.py, with a folder as the argument.
folder <- commandArgs(trailingOnly = TRUE)[1]
for (package in c("HSMMSingleCell", "org.Hs.eg.db"))
  if (!suppressMessages(requireNamespace(package, quietly = TRUE))) quit(status = 3)
data(HSMM_expr_matrix, HSMM_gene_annotation, package = "HSMMSingleCell")
symbol <- as.character(HSMM_gene_annotation$gene_short_name)
keep <- rowMeans(HSMM_expr_matrix > 1) > 0.2 & !duplicated(symbol)
expression <- t(log2(1 + HSMM_expr_matrix[keep, ]))
colnames(expression) <- symbol[keep]
write.csv(round(expression, 4), file.path(folder, "expression.csv"), row.names = FALSE)

symbols <- unlist(AnnotationDbi::as.list(org.Hs.eg.db::org.Hs.egSYMBOL))
write_gmt <- function(map, prefix, name) {
  genes <- sapply(AnnotationDbi::as.list(map), function(id) paste(unique(symbols[id]), collapse = "\t"))
  writeLines(paste0(prefix, names(genes), "\t\t", genes), file.path(folder, name))
}
write_gmt(org.Hs.eg.db::org.Hs.egPATH2EG, "hsa", "kegg.gmt")
write_gmt(org.Hs.eg.db::org.Hs.egGO2EG, "", "go.gmt")
