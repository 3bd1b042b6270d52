"""Calendars: how busy each day and each hour is, and which numbers are dates or clock times."""
