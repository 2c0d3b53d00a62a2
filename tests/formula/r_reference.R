# Writes r_reference.json: made-up data, and what R's model.matrix, lm and predict give
# for a table of formulas. Run it in this folder: Rscript r_reference.R
library(splines)
set.seed(1)

make <- function(n) data.frame(
  y = round(exp(rnorm(n, 1, 0.5)), 2),
  a = round(rnorm(n), 2),
  b = round(runif(n, 1, 9), 2),
  k = sample(1:4, n, TRUE),
  M.F = sample(930:1070, n),
  `body mass` = round(rnorm(n, 70, 9), 1),
  f = sample(c("hi", "lo", "mid"), n, TRUE),
  g = sample(c("u", "v"), n, TRUE),
  flag = runif(n) > 0.5,
  gap = replace(round(rnorm(n, 5), 2), c(2, n), NA),
  w = sample(1:3, n, TRUE),
  check.names = FALSE
)
data <- make(30)
data$h <- ifelse(data$f == "lo", "p", c("p", "q")) # The cell lo:q is empty.
new <- make(4)
# R's predict needs every level to be present for relevel and for labels.
new[c("k", "f", "g", "h")] <- list(4:1, c("mid", "lo", "hi", "hi"), c("v", "u"), "p")
new$b[c(1, 3)] <- c(0.2, 11) # Beyond the boundary knots.

formulas <- c(
  "y ~ 1", "y ~ .", "log(y) ~ . - b - h", "y ~ (. - f - h - M.F - w - k - flag)^2",
  "y ~ (a + b + k)^2", "y ~ (a + b + k)^3 - a:b", "y ~ a:b + k + a", "y ~ a * b * g",
  "y ~ (a + b):(k + w)", "y ~ a^2 + b", "y ~ a + b - a + k", "y ~ -1 + a", "y ~ 0 + f + g",
  "y ~ a + f - 1", "y ~ (a + g - 1)^2", "y ~ a:f - 1", "y ~ flag - 1", "y ~ f * g",
  "y ~ f:g", "y ~ f:g - 1", "y ~ f + f:g", "y ~ a:f", "y ~ f/a", "y ~ f/g/a",
  "y ~ f/(1 + a) - 1", "y ~ (f + g)/a", "y ~ f + a %in% f", "y ~ f:g + f:flag",
  "y ~ a:b + a:f", "y ~ f * h", "y ~ f:h", "y ~ flag * a", "y ~ M.F + log(`body mass`)",
  "y ~ k + I(k^2) + I(k**3)", "y ~ I(-a^2) + I(2^-k) + I(2^k^0.5) + I(a - b/k * 2)",
  "y ~ I(M.F^8) + I(M.F %% 7) + I(2 * M.F %/% 7)", "y/b - a ~ k", "sqrt(y)^3 ~ a",
  "y ~ log(b) + exp(a) + sqrt(k) + log10(M.F) + log(w, 2) + abs(a)",
  "y ~ log1p(b) + sin(2 * pi * b) + floor(b) + pmax(a, 0) + qlogis(b/12)",
  "y ~ I(a > 0) + (b <= 5) + I(!flag | k == 2 & a < 1)", "y ~ I(flag + (a > 0))",
  "y ~ I(f %in% c('hi', 'lo')) + I(k %in% 2:3) + I((g == 'u') * a)",
  "y ~ ifelse(a > 0, b, 0) + ifelse(flag, 'yes', 'no')", "flag ~ a", "y ~ I(gap > 5)",
  "y ~ ifelse(is.na(gap), 0, gap) + is.na(gap)", "y ~ factor(k) + as.factor(w)",
  "y ~ factor(f, levels = c('lo', 'mid', 'hi'))", "y ~ factor(g, labels = c('z', 'a'))",
  "y ~ relevel(factor(f), ref = 'mid') + relevel(factor(k), 3)", "y ~ ordered(k)",
  "y ~ C(factor(f), sum) * a", "y ~ C(factor(k), contr.helmert)",
  "y ~ C(factor(k), contr.treatment(4, base = 2))", "y ~ C(factor(f), SAS)",
  "y ~ C(factor(f), sum) - 1", "y ~ interaction(f, g)", "y ~ cut(a, c(-Inf, 0, 1, Inf))",
  "y ~ cut(k, c(1, 2, 4), include.lowest = TRUE) + cut(w, c(1, 2, 9), right = FALSE)",
  "y ~ scale(a) + scale(b, scale = FALSE) + scale(k, center = FALSE)", "y ~ scale(gap)",
  "y ~ gap + scale(a) + ns(b, 2)", "y ~ poly(b, 3)", "y ~ poly(a, degree = 2) * g",
  "y ~ poly(b, 3, raw = TRUE)", "y ~ poly(a, 2):poly(b, 2)", "y ~ poly(k, 4, raw = T)",
  "y ~ bs(b, df = 5)", "y ~ bs(b, knots = c(3, 6), degree = 2)", "y ~ bs(gap, 4)",
  "y ~ bs(b, df = 5, intercept = TRUE)", "y ~ bs(b, 4, Boundary.knots = c(0, 12))",
  "y ~ ns(b, df = 4)", "y ~ splines::ns(b, knots = seq(3, 7, by = 2)) + g",
  "y ~ ns(b, 3, intercept = TRUE) - 1", "y ~ ns(b, 3, Boundary.knots = c(2, 8))",
  "y ~ cbind(a, b)", "y ~ a + offset(b)", "log(y) ~ offset(log(b)) + f + offset(a)"
)
cases <- c(lapply(formulas, function(formula) list(formula = formula)), list(
  list(formula = "y ~ f * a + gap", weights = "w"),
  list(formula = "y ~ a + offset(b) - 1", weights = "1/b"),
  list(formula = "y ~ poly(b, 2) + ns(a, 2) + g", subset = "k > 1"),
  list(formula = "y ~ g + a", weights = "w", subset = "gap > 4.5 & f != 'hi'")
))

json <- function(x) {
  if (is.list(x)) {
    items <- vapply(x, json, "")
    if (is.null(names(x))) return(paste0("[", paste(items, collapse = ","), "]"))
    return(paste0("{", paste0('"', names(x), '":', items, collapse = ","), "}"))
  }
  if (is.na(x)) return("null")
  if (is.character(x)) return(paste0('"', gsub('"', "'", x), '"'))
  if (is.logical(x)) tolower(x) else sprintf("%.13g", x)
}
values <- function(x) as.list(unname(as.vector(x)))
parsed <- function(text) if (!is.null(text)) str2lang(text)

answer <- function(case) {
  fit <- eval(bquote(lm(
    .(as.formula(case$formula)), data,
    weights = .(parsed(case$weights)), subset = .(parsed(case$subset))
  )))
  kept <- !is.na(coef(fit))
  X <- model.matrix(fit)
  term <- attr(X, "assign")
  c(case, list(
    rows = values(as.integer(rownames(X)) - 1),
    terms = values(attr(terms(fit), "term.labels")[term[kept]]),
    X = lapply(unname(which(kept & term > 0)), function(j) values(X[, j])),
    coefficients = values(coef(fit)[kept]),
    predictions = values(suppressWarnings(predict(fit, new)))
  ))
}
answers <- lapply(cases, answer)
writeLines(c(
  paste0('{"version":', json(R.version.string), ","),
  paste0('"data":', json(lapply(data, values)), ","),
  paste0('"new":', json(lapply(new, values)), ","),
  '"cases":[', paste(vapply(answers, json, ""), collapse = ",\n"), "]}"
), "r_reference.json")
