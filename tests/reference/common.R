# Shared by the scripts here. Run one from the project's root: Rscript tests/reference/formula.R
invisible(Sys.setlocale("LC_COLLATE", "C"))
table_named <- function(name) read.csv(sprintf("lmx/datasets/tables/%s.csv", name), stringsAsFactors = TRUE, na.strings = "")
write_reference <- function(topic, values) {
  lines <- sapply(names(values), function(name) {
    value <- jsonlite::toJSON(values[[name]], digits = I(12), na = "null", auto_unbox = TRUE, dataframe = "values")
    paste0(jsonlite::toJSON(jsonlite::unbox(name)), ": ", value)
  })
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), sprintf("tests/reference/%s.json", topic))
}
plain <- function(x) unname(as.matrix(x))
tight <- function() lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
