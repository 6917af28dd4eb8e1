"""The works that a methods paragraph can cite, by the words that cite them."""

REFERENCES = {
    "Barnard and Rubin, 1999": (
        "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
        "Biometrika 86, 948–955."
    ),
    "Bell and McCaffrey, 2002": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
        "with multi-stage samples. Survey Methodology 28, 169–181."
    ),
    "Belloni et al., 2014": (
        "Belloni A, Chernozhukov V, Hansen C (2014). Inference on treatment effects after "
        "selection among high-dimensional controls. Review of Economic Studies 81, 608–650."
    ),
    "Bradic et al., 2011": (
        "Bradic J, Fan J, Wang W (2011). Penalized composite quasi-likelihood for ultrahigh "
        "dimensional variable selection. Journal of the Royal Statistical Society, Series B 73, "
        "325–349."
    ),
    "Catoni, 2012": (
        "Catoni O (2012). Challenging the empirical mean and empirical variance: a deviation "
        "study. Annales de l'Institut Henri Poincaré, Probabilités et Statistiques 48, 1148–1185."
    ),
    "Chen and Chen, 2008": (
        "Chen J, Chen Z (2008). Extended Bayesian information criteria for model selection with "
        "large model spaces. Biometrika 95, 759–771."
    ),
    "Cook and Stefanski, 1994": (
        "Cook JR, Stefanski LA (1994). Simulation-extrapolation estimation in parametric "
        "measurement error models. Journal of the American Statistical Association 89, 1314–1328."
    ),
    "Fan and Li, 2001": (
        "Fan J, Li R (2001). Variable selection via nonconcave penalized likelihood and its "
        "oracle properties. Journal of the American Statistical Association 96, 1348–1360."
    ),
    "Fan et al., 2017": (
        "Fan J, Li Q, Wang Y (2017). Estimation of high dimensional mean regression in the "
        "absence of symmetry and light tail assumptions. Journal of the Royal Statistical "
        "Society, Series B 79, 247–265."
    ),
    "Goeman et al., 2004": (
        "Goeman JJ, van de Geer SA, de Kort F, van Houwelingen HC (2004). A global test for "
        "groups of genes: testing association with a clinical outcome. Bioinformatics 20, 93–99."
    ),
    "Gu and Zou, 2016": (
        "Gu Y, Zou H (2016). High-dimensional generalizations of asymmetric least squares "
        "regression and their applications. Annals of Statistics 44, 2661–2694."
    ),
    "Holm, 1979": (
        "Holm S (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
        "Journal of Statistics 6, 65–70."
    ),
    "Huber, 1964": (
        "Huber PJ (1964). Robust estimation of a location parameter. Annals of Mathematical "
        "Statistics 35, 73–101."
    ),
    "Jacob et al., 2009": (
        "Jacob L, Obozinski G, Vert J-P (2009). Group lasso with overlap and graph lasso. "
        "Proceedings of the 26th International Conference on Machine Learning, 433–440."
    ),
    "Jones and Pewsey, 2009": (
        "Jones MC, Pewsey A (2009). Sinh-arcsinh distributions. Biometrika 96, 761–780."
    ),
    "Katayama and Fujisawa, 2017": (
        "Katayama S, Fujisawa H (2017). Sparse and robust linear regression: an optimization "
        "algorithm and its statistical properties. Statistica Sinica. doi:10.5705/ss.202015.0179."
    ),
    "Kenward and Roger, 1997": (
        "Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted "
        "maximum likelihood. Biometrics 53, 983–997."
    ),
    "Koenker and Bassett, 1978": (
        "Koenker R, Bassett G (1978). Regression quantiles. Econometrica 46, 33–50."
    ),
    "Koenker, 1981": (
        "Koenker R (1981). A note on studentizing a test for heteroscedasticity. Journal of "
        "Econometrics 17, 107–112."
    ),
    "Li et al., 1991": (
        "Li KH, Meng X-L, Raghunathan TE, Rubin DB (1991). Significance levels from repeated "
        "p-values with multiply-imputed data. Statistica Sinica 1, 65–92."
    ),
    "MacKinnon and White, 1985": (
        "MacKinnon JG, White H (1985). Some heteroskedasticity-consistent covariance matrix "
        "estimators with improved finite sample properties. Journal of Econometrics 29, 305–325."
    ),
    "Newey and Powell, 1987": (
        "Newey WK, Powell JL (1987). Asymmetric least squares estimation and testing. "
        "Econometrica 55, 819–847."
    ),
    "Ouhourane et al., 2024": (
        "Ouhourane M, Oualkacha K, Yang AY (2024). Group penalized expectile regression. "
        "Statistical Methods & Applications. Published online 20 November 2024."
    ),
    "Patterson and Thompson, 1971": (
        "Patterson HD, Thompson R (1971). Recovery of inter-block information when block sizes "
        "are unequal. Biometrika 58, 545–554."
    ),
    "Powell, 1991": (
        "Powell JL (1991). Estimation of monotonic regression models under quantile restrictions. "
        "In Barnett W, Powell J, Tauchen G (editors), Nonparametric and Semiparametric Methods in "
        "Econometrics and Statistics, 357–384. Cambridge University Press."
    ),
    "Rao and Scott, 1984": (
        "Rao JNK, Scott AJ (1984). On chi-squared tests for multiway contingency tables with cell"
        " proportions estimated from survey data. Annals of Statistics 12, 46–60."
    ),
    "Rubin, 1987": (
        "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley."
    ),
    "Simon et al., 2013": (
        "Simon N, Friedman J, Hastie T, Tibshirani R (2013). A sparse-group lasso. Journal of "
        "Computational and Graphical Statistics 22, 231–245."
    ),
    "Tibshirani, 1996": (
        "Tibshirani R (1996). Regression shrinkage and selection via the lasso. Journal of the "
        "Royal Statistical Society, Series B 58, 267–288."
    ),
    "Wahba, 1978": (
        "Wahba G (1978). Improper priors, spline smoothing and the problem of guarding against "
        "model errors in regression. Journal of the Royal Statistical Society, Series B 40, "
        "364–372."
    ),
    "Yang et al., 2014": (
        "Yang J, Zaitlen NA, Goddard ME, Visscher PM, Price AL (2014). Advantages and pitfalls in"
        " the application of mixed-model association methods. Nature Genetics 46, 100–106."
    ),
    "Yuan and Lin, 2006": (
        "Yuan M, Lin Y (2006). Model selection and estimation in regression with grouped "
        "variables. Journal of the Royal Statistical Society, Series B 68, 49–67."
    ),
    "Zhang, 2010": (
        "Zhang C-H (2010). Nearly unbiased variable selection under minimax concave penalty. "
        "Annals of Statistics 38, 894–942."
    ),
    "Zhang and Zhang, 2014": (
        "Zhang C-H, Zhang SS (2014). Confidence intervals for low dimensional parameters in high "
        "dimensional linear models. Journal of the Royal Statistical Society, Series B 76, "
        "217–242."
    ),
    "Zou, 2006": (
        "Zou H (2006). The adaptive lasso and its oracle properties. Journal of the American "
        "Statistical Association 101, 1418–1429."
    ),
    "Zou and Hastie, 2005": (
        "Zou H, Hastie T (2005). Regularization and variable selection via the elastic net. "
        "Journal of the Royal Statistical Society, Series B 67, 301–320."
    ),
}
