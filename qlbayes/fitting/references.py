"""The works that a methods paragraph can cite, under their citations in the text."""

REFERENCES = {
    "Besag et al. 1991": (
        "Besag, J., York, J. and Mollié, A. (1991). Bayesian image restoration, with two "
        "applications in spatial statistics. Annals of the Institute of Statistical Mathematics "
        "43, 1-20."
    ),
    "Fai and Cornelius 1996": (
        "Fai, A. H.-T. and Cornelius, P. L. (1996). Approximate F-tests of multiple degree of "
        "freedom hypotheses in generalized least squares analyses of unbalanced split-plot "
        "experiments. Journal of Statistical Computation and Simulation 54, 363-378."
    ),
    "Hedeker et al. 2018": (
        "Hedeker, D., du Toit, S. H. C., Demirtas, H. and Gibbons, R. D. (2018). A note on "
        "marginalization of regression parameters from mixed models of binary outcomes. "
        "Biometrics 74, 354-361."
    ),
    "Hoffman and Gelman 2014": (
        "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path "
        "lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623."
    ),
    "Kackar and Harville 1984": (
        "Kackar, R. N. and Harville, D. A. (1984). Approximations for standard errors of "
        "estimators of fixed and random effects in mixed linear models. Journal of the American "
        "Statistical Association 79, 853-862."
    ),
    "Lin and Clayton 2005": (
        "Lin, P.-S. and Clayton, M. K. (2005). Analysis of binary spatial data by "
        "quasi-likelihood estimating equations. The Annals of Statistics 33, 542-555."
    ),
    "Minka 2001": (
        "Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference. "
        "Proceedings of the 17th Conference on Uncertainty in Artificial Intelligence, 362-369."
    ),
    "Riebler et al. 2016": (
        "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian "
        "spatial model for disease mapping that accounts for scaling. Statistical Methods in "
        "Medical Research 25, 1145-1165."
    ),
    "Satterthwaite 1946": (
        "Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance "
        "components. Biometrics Bulletin 2, 110-114."
    ),
    "Vecchia 1988": (
        "Vecchia, A. V. (1988). Estimation and model identification for continuous spatial "
        "processes. Journal of the Royal Statistical Society B 50, 297-312."
    ),
    "Wood 2003": (
        "Wood, S. N. (2003). Thin plate regression splines. Journal of the Royal Statistical "
        "Society B 65, 95-114."
    ),
    "Wood 2013": (
        "Wood, S. N. (2013). On p-values for smooth components of an extended generalized "
        "additive model. Biometrika 100, 221-228."
    ),
    "Zeger 1988": (
        "Zeger, S. L. (1988). A regression model for time series of counts. Biometrika 75, 621-629."
    ),
}
