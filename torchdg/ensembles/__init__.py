"""Solves of many samples: chunk by chunk, on several ranks, resumed, and summed up as peaks and arrivals."""
