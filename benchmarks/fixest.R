# Times fixest for effects.py. The arguments are a CSV file, a formula, a loss and a count of runs.
# It prints the median seconds of the runs after a warm-up, and then the coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- data.table::fread(arguments[1])
estimate <- if (arguments[3] == "poisson") fixest::fepois else fixest::feols
fit <- function() {
  estimate(as.formula(arguments[2]), rows, nthreads = 2, only.coef = TRUE, notes = FALSE)
}
coefficients <- fit()
seconds <- replicate(as.integer(arguments[4]), system.time(fit())[["elapsed"]])
cat(sprintf("%.17g", c(median(seconds), coefficients)))
