// An operator's hand on the selected track and on alerts, where the console allows it.

import { byId, setText } from "../dom.js";

const DONE = { merge: "Merged.", annotate: "Saved.", drop: "Dropped.", acknowledge: "" };

export class Acts {
  #mergedInto = null;

  constructor(store, send, onSelect) {
    Object.assign(this, { store, send, onSelect });
    byId("annotate").onsubmit = (event) => {
      event.preventDefault();
      this.#ask("annotate", {
        attributes: { [byId("attribute-key").value.trim()]: byId("attribute-value").value.trim() || null },
      });
    };
    byId("merge").onsubmit = (event) => {
      event.preventDefault();
      const wanted = byId("merge-into").value.trim();
      const named = [...store.tracks.values()].filter(({ label }) => label.toLowerCase() === wanted.toLowerCase());
      const into = store.byId.get(wanted) ?? (named.length === 1 ? named[0] : undefined);
      if (!into)
        this.show({
          error: named.length ? "several tracks have that name; give the id" : "no track has that name or id",
        });
      else if (confirm(`End ${store.selectedLabel}, and go on with it as ${into.label}?`))
        this.#ask("merge", { into: (this.#mergedInto = into.id) });
    };
    byId("drop").onclick = () => confirm(`End the track ${store.selectedLabel}?`) && this.#ask("drop");
  }

  acknowledge({ id, profile, kind, other }) {
    this.#ask("acknowledge", { id, profile, kind, other });
  }

  /** The server's answer, or nothing for another selection. */
  show({ op, error, forwarded } = {}) {
    if (op === "merge") this.onSelect(this.#mergedInto);
    const caveat = forwarded === false ? " They were in different partitions, so its id can start a new track." : "";
    setText(byId("act-result"), error ? `Not done: ${error}` : (DONE[op] ?? "") + caveat);
    byId("act-result").classList.toggle("rejected", Boolean(error));
    if (!error) for (const id of ["merge-into", "attribute-value"]) byId(id).value = "";
  }

  #ask(op, keys = {}) {
    const act = { op, id: this.store.selectedId, profile: this.store.profile, ...keys };
    if (!this.send({ act })) this.show({ error: "the console's server does not answer" });
  }
}
