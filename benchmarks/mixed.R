# Times one fit of lme4 or mgcv, and prints the seconds and then the estimates to compare.
# Arguments: a CSV file, a formula, and lmer, glmer or bam.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
if (arguments[3] == "bam") {
  suppressMessages(library(mgcv))
  seconds <- system.time(fit <- bam(formula, poisson, rows, discrete = TRUE, nthreads = 2))
  estimates <- sapply(fit$smooth, function(term) sum(fit$edf[term$first.para:term$last.para]))
} else {
  suppressMessages(library(lme4))
  if (arguments[3] == "lmer") {
    seconds <- system.time(fit <- lmer(formula, rows))
  } else {
    # At its default tolerance, glmer stops short of the optimum of its own criterion.
    control <- glmerControl(tolPwrss = 1e-12)
    seconds <- system.time(fit <- glmer(formula, rows, binomial, control = control))
  }
  estimates <- sapply(VarCorr(fit), attr, "stddev")
}
cat(seconds[["elapsed"]], format(estimates, digits = 10), "\n")
