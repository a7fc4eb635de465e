"""Lets an application written with `eventsourcing` follow the log."""

from erstwhile.following.follower import Followed, LogMapper, follow

__all__ = ["Followed", "LogMapper", "follow"]
