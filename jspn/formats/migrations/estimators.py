"""The attributes that the estimators of earlier releases lack."""

from typing import Any

# Commit 6ab4420 added the first two settings, and 8c3f52b the third.
LATER_SETTINGS = {"method": "learn_spn", "effort": 1.0, "relations": None}


def upgraded_estimator(attributes: dict[str, Any]) -> dict[str, Any]:
    """Adds what is missing. An estimator of today has it all, and stays as it is."""
    added: dict[str, Any] = dict(LATER_SETTINGS)
    if "model_" in attributes:  # commit 3eb491b knew the columns only from scikit-learn's own record
        added["_frame_columns"] = attributes.get("feature_names_in_")
    return added | attributes
