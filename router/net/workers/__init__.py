"""`--workers N`: several processes behind one address.

Each worker is a whole router, and a replica of the others. The process that the operator started is their
supervisor, which carries no request. It keeps what must be one, or must outlive a worker: the ports, the
fleet file and the counters.

    supervisor    starts, replaces and stops the workers (`child`), and deals connections to them (`dealing`).
                  It speaks for them all in `/ready`, the status and the metrics (`overview`)
    worker        serves the connections that it is dealt, and gossips with the others (`siblings`, `ledger`)

They talk over socket pairs (`link`, `passing`, `messages`). Those have no name, so no other process can
connect to them, and they close when either end dies.
"""
