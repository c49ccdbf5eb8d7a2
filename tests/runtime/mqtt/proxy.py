"""A bad network between a client and its broker, on loopback."""

import contextlib
import random
import socket
import threading
import time


class Proxy:
    """Passes bytes on in pieces of any size, and while `rough` also stalls and cuts."""

    def __init__(self, port, rough=True):
        self.rough, self.cuts, self.stalls = rough, 0, 0
        self._port, self._chance = port, random.Random(3)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._ends = []
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.cut(self._listener, *self._ends)
        for end in (self._listener, *self._ends):
            end.close()

    def cut(self, *ends):
        for end in ends or list(self._ends):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                self._ends.append(near)
                try:
                    far = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    self.cut(near)
                    continue
                self._ends.append(far)
                for source, target in (near, far), (far, near):
                    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=(source, target), daemon=True).start()

    def _pass(self, source, target):
        with contextlib.suppress(OSError):
            while piece := source.recv(self._chance.choice((1, 2, 3, 50, 700))):
                target.sendall(piece)
                luck = self._chance.random() if self.rough else 1
                if luck < 0.001:
                    self.cuts += 1
                    break
                if luck < 0.003:
                    self.stalls += 1
                    time.sleep(0.2)
        self.cut(source, target)
