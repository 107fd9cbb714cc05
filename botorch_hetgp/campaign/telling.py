"""The released path of `Receipt`."""

from botorch_hetgp.campaign.sheets.telling import Receipt

__all__ = ["Receipt"]
