"""What each shipped data set is, and whose. The licence named is that of the copy's source."""

from typing import NamedTuple


class Entry(NamedTuple):
    """A data set's description and credit, and the columns that need special treatment."""

    description: str
    credit: str
    unmeasured: tuple[str, ...] = ()
    """Numeric columns that are not measurements."""
    weights: str | None = None
    is_text: bool = False
    """Whether the columns of text are the measurements, and not known classes."""


_R_DATASETS = "From R's datasets package (GPL-2 or GPL-3)."
_R_MASS = "From R's MASS package (GPL-2 or GPL-3)."

CATALOGUE = {
    "crabs": Entry(
        "five body measurements of 200 crabs, by colour form and sex",
        f"Campbell & Mahon (1974). {_R_MASS}",
        unmeasured=("index",),
    ),
    "faithful": Entry(
        "the lengths of 272 eruptions of Old Faithful and the waits between them",
        f"Härdle (1991); Azzalini & Bowman (1990). {_R_DATASETS}",
    ),
    "geyser": Entry(
        "299 eruptions of Old Faithful, in time order", f"Azzalini & Bowman (1990). {_R_MASS}"
    ),
    "iris": Entry(
        "four measurements of 150 flowers of three species, in Fisher's version",
        f"Anderson (1935); Fisher (1936). {_R_DATASETS}",
    ),
    "stackloss": Entry(
        "21 runs of a plant that oxidises ammonia", f"Brownlee (1960). {_R_DATASETS}"
    ),
    "thai_illness": Entry(
        "spells of illness among 602 preschool children in Thailand, as frequencies",
        "Schelp et al. (1990); Böhning, Schlattmann & Lindsay (1992). "
        "The counts are from Table 5.3 of McLachlan & Ng, 'EM'.",
        weights="frequency",
    ),
    "wine": Entry(
        "13 chemical measurements of 178 wines of three cultivars",
        "Forina et al., PARVUS; UCI Machine Learning Repository. From scikit-learn (BSD-3-Clause).",
        unmeasured=("cultivar",),
    ),
    "airquality": Entry(
        "153 days of ozone and weather in New York, in time order and with gaps",
        "New York State Department of Conservation and National Weather Service; "
        f"Chambers, Cleveland, Kleiner & Tukey (1983). {_R_DATASETS}",
        unmeasured=("month", "day"),
    ),
    "cheating": Entry(
        "319 students' answers on four kinds of cheating, and their band of grades, from 1 to 5",
        "Dayton (1998). From R's poLCA package (GPL-2 or later), with 1 and 2 as no and yes.",
        unmeasured=("gpa",),
        is_text=True,
    ),
    "chickweight": Entry(
        "578 weighings of 50 chicks on four diets, by days since hatching",
        f"Crowder & Hand (1990). {_R_DATASETS}",
        unmeasured=("time", "chick", "diet"),
    ),
    "lung": Entry(
        "days of survival of 228 patients with lung cancer; status 1 is censored, and 2 is a death",
        "North Central Cancer Treatment Group; Loprinzi et al. (1994). "
        "From R's survival package (LGPL-2 or later).",
        unmeasured=("status", "age", "sex"),
    ),
    "colon": Entry(
        "days until colon cancer recurred in 929 patients, or until they were last seen, in a "
        "trial of three treatments after surgery; many_nodes is over four affected lymph nodes",
        "Laurie et al. (1989); Moertel et al. (1990). From R's survival package (LGPL-2 or later).",
        unmeasured=("recurred", "many_nodes", "age", "male"),
    ),
    "gdp": Entry(
        "the percent growth of real GDP in the United States, in 202 quarters from 1959 to 2009",
        "US Bureau of Economic Analysis, through FRED in 2009. Computed from the macrodata of "
        "statsmodels, which Skipper Seabold compiled (public domain).",
    ),
    "cav": Entry(
        "2,846 examinations of 622 patients in the years after a heart transplant; the state of "
        "their arteries is 1 (healthy), 2 (mild disease), 3 (severe) or 4 (dead)",
        "Papworth Hospital; Sharples et al. (2003). From R's msm package (GPL-2 or later).",
        unmeasured=("id", "time", "sex", "donor_age", "rejections"),
    ),
    "pbcseq": Entry(
        "1,945 visits of 312 patients with primary biliary cirrhosis, with two signs of it; age10 "
        "is the age at entry in decades from 50",
        "Mayo Clinic; Murtaugh et al. (1994). From R's survival package (LGPL-2 or later).",
        unmeasured=("id", "day", "age10", "female", "treated"),
    ),
    "lsat7": Entry(
        "1,000 candidates' answers to five items of a law school test, as frequencies",
        "Bock & Lieberman (1970). From R's mirt package (GPL-3 or later).",
        weights="count",
    ),
    "science": Entry(
        "392 people's attitudes to science, on four items that run from 1 to 4",
        "Reif & Melich, Eurobarometer 38.1 (1992). From R's mirt package (GPL-3 or later).",
    ),
    "epil": Entry(
        "seizures of 59 patients with epilepsy in four fortnights; lbase and lage are the centred "
        "logs of their earlier rate and of their age",
        f"Thall & Vail (1990). {_R_MASS}",
        unmeasured=("subject", "lbase", "treated", "lbase_treated", "lage", "visit4"),
    ),
}
