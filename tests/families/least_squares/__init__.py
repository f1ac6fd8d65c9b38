from jaxqr._model.flags import COMMON_FLAGS, Subcommand, standard_error_flags

SUBCOMMANDS = {
    "least-squares": Subcommand(
        "the mean", ('wages.csv "wage ~ educ"',), COMMON_FLAGS, standard_error_flags(), False
    )
}
