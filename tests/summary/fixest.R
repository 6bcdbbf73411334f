# Makes tests/fixtures/fixest.csv:
#   python -m tests.summary.panel | Rscript tests/summary/fixest.R > tests/fixtures/fixest.csv
library(fixest)
rows <- read.csv(file("stdin"))
families <- list(logistic = binomial(), poisson = poisson(), gamma = Gamma("log"))
errors <- list(plain = "iid", robust = "hetero", firm = ~firm, "firm year" = ~ firm + year)
cat("loss,absorbed,weight,errors,coef,std_error,p_value\n")
for (loss in c("squared", names(families))) for (absorbed in c("", "| firm + year")) {
  for (weight in c("", "precision")) {
    formula <- as.formula(paste(loss, "~ x + zone", absorbed))
    w <- if (weight == "") NULL else rows$precision
    fit <- if (loss == "squared") feols(formula, rows, weights = w, fixef.tol = 1e-10) else {
      suppressWarnings(feglm(formula, rows, families[[loss]], weights = w, glm.tol = 1e-12, fixef.tol = 1e-10))
    }
    for (name in names(errors)) {
      found <- coeftable(fit, vcov = vcov(fit, errors[[name]], vcov_fix = FALSE, attr = TRUE))["x", c(1, 2, 4)]
      cat(loss, absorbed, weight, name, sprintf("%.8g", found), sep = ",")
      cat("\n")
    }
  }
}
