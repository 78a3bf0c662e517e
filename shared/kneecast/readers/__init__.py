"""Cycler exports, BMS logs, data-lake files and capacity tables, recognised by their content."""

from kneecast.readers.files import read_file
from kneecast.readers.notes import NotData
from kneecast.readers.options import ReadOptions
from kneecast.readers.recording import Recording
from kneecast.readers.summary import summarise

__all__ = ["NotData", "ReadOptions", "Recording", "read_file", "summarise"]
