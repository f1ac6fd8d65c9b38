"""Quantiles via moments: its subcommand."""

from jaxqr._model.flags import COMMON_FLAGS, TAU_FLAG, Subcommand, choice_flag, standard_error_flags

SUBCOMMANDS = {
    "mmqr": Subcommand(
        "quantiles via moments",
        ('panel.parquet "wage ~ union | person + year" --tau 0.25,0.75 --cluster person',),
        {**TAU_FLAG, **COMMON_FLAGS},
        {
            **standard_error_flags("gls", "nid silverman ker"),
            "influence": choice_flag(
                "exact rowwise mmqreg",
                "how the uncertainty of the location and the scale carries over",
            ),
        },
        place=6,
    ),
}
