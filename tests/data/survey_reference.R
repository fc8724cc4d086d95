# Writes the synthetic survey_sample.csv, and prints the values that tests/test_survey.py stores.
# Run it in this folder; it needs the survey package.
library(survey)
set.seed(1)
sizes <- c(2, 3, 5, 2)
frame <- do.call(rbind, lapply(seq_along(sizes), function(h) {
  do.call(rbind, lapply(seq_len(sizes[h]), function(j) {
    n <- sample(6:14, 1)
    data.frame(stratum = h, psu = j, w = round(runif(n, 1, 9) * h, 2),
               y = round(h + rnorm(1) + rexp(n), 3), x = round(rnorm(n), 3))
  }))
}))
frame$x[(frame$stratum == 3 & frame$psu == 2) | runif(nrow(frame)) < 0.1] <- NA
write.csv(frame, "survey_sample.csv", row.names = FALSE, na = "")

show <- function(name, design) {
  m <- svymean(~y, design)
  cat(name, format(c(coef(m), SE(m), degf(design)), digits = 13), "\n")
}
full <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = frame)
show("full", full)
show("weights", svydesign(~1, weights = ~w, data = frame))
show("strata", svydesign(~1, strata = ~stratum, weights = ~w, data = frame))
show("clusters", svydesign(~psu, weights = ~w, data = frame))
show("domain", subset(full, !is.na(x)))
