"""vLLM's schedule the slow way, a step and a block at a time, to hold the model's shortcuts against."""

from collections import deque
from types import SimpleNamespace


class StepByStep:
    def __init__(self, timing, arrivals):
        """Each arrival is a time, two lengths, and a key for each block."""
        self.timing, self.preemptions, self.running, self.waiting = timing, 0, [], deque()
        self.cached = {}  # The keys that no running request holds, next to go first.
        self.requests = [
            SimpleNamespace(
                at_s=at_s, tokens=prompt, end=prompt + output, keys=keys, cached=None, first_s=None
            )
            for at_s, prompt, output, keys in arrivals
        ]
        pending, now_s = deque(self.requests), 0.0
        while pending or self.running or self.waiting:
            if not self.running and not self.waiting and pending[0].at_s > now_s:
                now_s = pending[0].at_s
            while pending and pending[0].at_s <= now_s:
                self.waiting.append(pending.popleft())
            now_s += self.step_s()
            for request in [r for r in self.running if r.computed == r.tokens]:
                request.tokens, request.first_s, request.last_s = (
                    request.tokens + 1,
                    request.first_s or now_s,
                    now_s,
                )
                request.decoding = True
            for request in [r for r in self.running if r.tokens == r.end]:
                self.stop(request)

    def step_s(self):
        while self.free(self.running, ahead=True) < 0:
            self.waiting.appendleft(self.running[-1])
            self.stop(self.running[-1])
            self.preemptions += 1
        decoding = [request for request in self.running if request.decoding]
        for request in decoding:
            request.computed = request.held = request.tokens
        self.evict()
        left = budget = self.timing.max_num_batched_tokens - len(decoding)
        pairs = 0
        while left and (
            request := next((r for r in self.running if r.computed < r.tokens), None) or self.admit()
        ):
            chunk = min(left, request.tokens - request.computed)
            pairs += chunk * (request.computed + chunk / 2)
            request.computed, left = request.computed + chunk, left - chunk
            if request.computed == request.tokens:
                self.share(request, request.tokens // 16)
        return self.timing.step_s(len(decoding), budget - left, sum(r.tokens for r in decoding), pairs)

    def admit(self):
        if not self.waiting or len(self.running) == self.timing.max_num_seqs:
            return None
        request, hit = self.waiting[0], 0
        while hit < (request.tokens - 1) // 16 and request.keys[hit] in self.shared(self.running) | {
            *self.cached
        }:
            hit += 1
        request.shared, request.held, request.decoding = request.keys[:hit], request.tokens, False
        if self.free([*self.running, request]) < 0:
            return None
        self.running.append(self.waiting.popleft())
        self.share(request, hit)
        self.evict()
        request.computed = 16 * hit
        request.cached = request.computed if request.cached is None else request.cached
        return request

    def stop(self, request):
        self.share(request, request.computed // 16)
        self.running = [other for other in self.running if other is not request]
        self.cached |= dict.fromkeys(
            k for k in reversed(request.shared) if k not in self.shared(self.running)
        )

    def share(self, request, blocks):
        request.shared = request.keys[:blocks]
        for key in request.shared:
            self.cached.pop(key, None)

    def evict(self):
        for key in [*self.cached][: max(len(self.cached) - self.free(self.running), 0)]:
            del self.cached[key]

    def shared(self, requests):
        return {key for request in requests for key in request.shared}

    def free(self, requests, ahead=False):
        own = sum(-(-(r.tokens if ahead else r.held) // 16) - len(r.shared) for r in requests)
        return self.timing.cache_tokens // 16 - own - len(self.shared(requests))
