# Write the estimates of did and didimputation to staggered.json.
#     python datasets.py FOLDER && Rscript staggered.R FOLDER
folder <- commandArgs(trailingOnly = TRUE)[1]
load <- function(dataset) read.csv(file.path(folder, paste0(dataset, ".csv")))

callaway <- function(dataset, controls = "1", comparison = "never", weights = NULL, base = -1) {
  fit <- did::att_gt(
    "l_homicide", "year", "sid", "adopted", as.formula(paste("~", controls)), load(dataset),
    control_group = if (comparison == "never") "nevertreated" else "notyettreated",
    weightsname = weights, anticipation = -1 - base, base_period = "universal", bstrap = FALSE,
    cband = FALSE)
  mean <- function(type) did::aggte(fit, type, na.rm = TRUE)
  by <- function(type) with(mean(type), list(label = egt, estimate = att.egt, se = se.egt))
  given <- list(method = "callaway-santanna", comparison = comparison, weights = weights, base = base)
  list(dataset = dataset, formula = paste("l_homicide ~", controls), given = Filter(length, given),
       att = with(mean("simple"), c(overall.att, overall.se)), time = by("dynamic"),
       cohort = by("group"), period = by("calendar"))
}

imputation <- function(dataset, controls = "1", effects = NULL) {
  stage <- paste("~", sub("^1$", "0", controls), "|", paste(c("sid", "year", effects), collapse = "+"))
  fit <- function(horizon) didimputation::did_imputation(
    load(dataset), "l_homicide", "adopted", "year", "sid", as.formula(stage), horizon = horizon)
  list(dataset = dataset, formula = paste(c(paste("l_homicide ~", controls), effects), collapse = " | "),
       given = list(method = "imputation"), att = with(fit(NULL), c(estimate, std.error)),
       time = with(fit(TRUE), list(label = as.numeric(term), estimate = estimate, se = std.error)))
}

cases <- list(
  callaway("whole"),
  callaway("whole", comparison = "not-yet"),
  callaway("whole", comparison = "not-yet", base = -2),
  callaway("whole", weights = "people"),
  callaway("merged", "poor"),
  callaway("merged", "poor", "not-yet", "people"),
  imputation("whole"),
  imputation("whole", "poverty"),
  imputation("gaps")
)
jsonlite::write_json(cases, "staggered.json", digits = 10, auto_unbox = TRUE, na = "null")
