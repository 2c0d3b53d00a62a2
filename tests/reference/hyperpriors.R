# Writes hyperpriors.json: inclusion probabilities from BAS and BayesVarSel.
suppressMessages({library(BAS); library(BayesVarSel)})
options(digits = 15)  # BayesVarSel passes the data to C as text
d <- MASS::UScrime[c("y", "M", "Ed", "Po1", "Po2", "LF", "U1", "U2", "Ineq", "Prob")]
bas <- function(...) bas.lm(y ~ ., d, method = "deterministic", ...)$probne0[-1]
bvs <- function(...) {
  capture.output(suppressWarnings(f <- Bvs(y ~ ., d, time.test = FALSE, ...)))
  as.numeric(f$inclprob)
}
found <- list(
  "beta" = bas(prior = "JZS", modelprior = beta.binomial(2, 5)),
  "truncated beta" = bas(prior = "hyper-g", alpha = 3, modelprior = tr.beta.binomial(1, 3, 4)),
  "odds" = bas(prior = "g-prior", alpha = 47, modelprior = Bernoulli((1:9) / 10)),
  "hyper-g-n" = bas(prior = "hyper-g-n", alpha = 3, modelprior = uniform()),
  "Robust" = bvs(),
  "Liangetal" = bvs(prior.betas = "Liangetat", prior.models = "Constant"),  # as 2.4.5 spells it
  "Robust, null.model" = bvs(null.model = y ~ M + Ed)
)
lines <- sprintf('"%s": [%s]', names(found), sapply(found, function(p) toString(signif(p, 10))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "hyperpriors.json")
