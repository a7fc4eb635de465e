import socket
import sys

import pytest

from tests.support.postgres import Server


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reserve a port")
def test_a_test_server_keeps_its_port_while_it_is_down():
    with Server() as server, socket.socket() as other:
        server.stop()
        with pytest.raises(OSError, match="in use"):
            other.bind(("127.0.0.1", server.port))
