# Writes the synthetic survey_sample.csv, and prints the values that tests/survey/test_survey.py stores.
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

# The rest writes survey_expected.csv, and the synthetic sample's replicate weights.
# Give the folder of the samplics package's data files, which hold NHANES II, as the argument.
rows <- list()
add <- function(case, quantity, estimate, se, lower = NA, upper = NA) {
  rows[[length(rows) + 1]] <<- data.frame(case, quantity, estimate = as.vector(estimate),
                                          se = as.vector(se), lower, upper)
}
report <- function(case, design, y, group, cut) {
  f <- reformulate(y)
  design$variables$low <- as.numeric(design$variables[[y]] < cut)
  for (name in c("mean", "total")) {
    statistic <- match.fun(paste0("svy", name))
    whole <- statistic(f, design)
    add(case, name, coef(whole), SE(whole))
    parts <- svyby(f, reformulate(group), design, statistic, covmat = TRUE)
    add(case, paste(name, "by"), coef(parts), SE(parts))
    gap <- svycontrast(parts, c(1, -1, rep(0, nrow(parts) - 2)))
    add(case, paste(name, "difference"), coef(gap), SE(gap))
  }
  share <- svymean(~low, design)
  add(case, "share", coef(share), SE(share))
  for (q in c(0.25, 0.5)) {
    found <- svyquantile(f, design, q)[[1]]
    add(case, paste("quantile", q), found[1], found[4], found[2], found[3])
  }
  medians <- svyby(f, reformulate(group), design, svyquantile, quantiles = 0.5)
  add(case, "median by", coef(medians), SE(medians))
}

frame$part <- seq_len(nrow(frame)) %% 2
frame$units <- c(4, 10, 5, 40)[frame$stratum]
frame$split <- ifelse(frame$stratum == 3 & frame$psu == 5, 9, frame$stratum)
small <- function(case, ...) {
  report(case, svydesign(..., data = frame, nest = TRUE), "y", "part", 4)
}
small("clusters", ~psu, strata = ~stratum, weights = ~w)
small("rows", ~1, weights = ~w)
small("fpc", ~psu, strata = ~stratum, weights = ~w, fpc = ~units)
small("fpc alone", ~psu, strata = ~stratum, fpc = ~units)
for (rule in c("remove", "certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  design <- svydesign(~psu, strata = ~split, weights = ~w, data = frame, nest = TRUE)
  for (name in c("mean", "total")) {
    found <- match.fun(paste0("svy", name))(~y, design)
    add(rule, name, coef(found), SE(found))
  }
}

made <- list(
  jkn = as.svrepdesign(full, "JKn"),
  jk1 = as.svrepdesign(svydesign(~interaction(stratum, psu), weights = ~w, data = frame), "JK1"),
  bootstrap = as.svrepdesign(full, "subbootstrap", replicates = 20)
)
columns <- lapply(made, function(design) weights(design, "analysis"))
signs <- 2 * hadamard(15) - 1
unit <- as.integer(interaction(frame$stratum, frame$psu, drop = TRUE))
columns$sdr <- frame$w * (1 + (signs[unit + 1, ] - signs[unit + 2, ]) / 2^1.5)
columns$fay <- frame$w * (1 + 0.7 * signs[frame$stratum + 1, ] * (2 * (frame$psu %% 2) - 1))
columns <- lapply(columns, function(each) signif(unname(each), 8))
write.csv(as.data.frame(columns), "survey_replicates.csv", row.names = FALSE)
replicated <- function(case, ...) {
  design <- svrepdesign(repweights = columns[[case]], weights = ~w, data = frame, ...)
  report(case, design, "y", "part", 4)
}
replicated("jkn", type = "JKn", scale = 1, rscales = made$jkn$rscales)
replicated("jk1", type = "JK1", scale = 11 / 12)
replicated("bootstrap", type = "bootstrap")
replicated("sdr", type = "successive-difference")
replicated("fay", type = "Fay", rho = 0.3)

nhanes <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
design <- svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, data = nhanes("nhanes2"),
                    nest = TRUE)
report("nhanes2", subset(design, !is.na(zinc)), "zinc", "race", 70)
fit <- svyglm(zinc ~ factor(race) + highbp, design)
add("nhanes2", "svyglm", coef(fit), SE(fit))
for (kind in c("brr", "jk")) {
  data <- transform(nhanes(paste0("nhanes2", kind, "_subset")), tall = as.numeric(height > 170))
  design <- svrepdesign(repweights = paste0(kind, ".?_"), weights = ~finalwgt, data = data,
                        type = if (kind == "brr") "BRR" else "JKn",
                        rscales = if (kind == "jk") rep(0.5, 62), scale = if (kind == "jk") 1)
  report(paste0("nhanes2", kind), design, "weight", "tall", 60)
  fit <- svyglm(weight ~ height, design)
  add(paste0("nhanes2", kind), "svyglm", coef(fit), SE(fit))
}
write.csv(do.call(rbind, rows), "survey_expected.csv", row.names = FALSE, na = "")
