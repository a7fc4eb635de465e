"""Lets an application written with `eventsourcing` follow the log."""

from erstwhile.following.follower import Followed, LogMapper, follow
from erstwhile.following.moving_in import move_in

__all__ = ["Followed", "LogMapper", "follow", "move_in"]
