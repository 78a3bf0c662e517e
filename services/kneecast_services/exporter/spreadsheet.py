"""CSV that is safe to open in a spreadsheet."""

from kneecast.spreadsheets import spreadsheet_safe

__all__ = ["spreadsheet_safe"]
