// Whether someone is aiming at a list, whose rows must then stay where they are.

const AFTER_TOUCH_MS = 2000;
const PARKED_MS = 10_000; // a mouse that was left there must not stop the list for good

export class Hold {
  isHeld = false;
  #timer = null;

  constructor(node, onRelease) {
    const holdFor = (milliseconds) => {
      clearTimeout(this.#timer);
      this.isHeld = true;
      this.#timer = setTimeout(() => {
        this.isHeld = false;
        onRelease();
      }, milliseconds);
    };
    for (const kind of ["pointermove", "pointerdown", "wheel"])
      node.addEventListener(kind, () => holdFor(PARKED_MS), { passive: true });
    // A finger leaves when it lifts or begins to scroll, and may come down again at once.
    node.addEventListener("pointerleave", ({ pointerType }) => holdFor(pointerType === "touch" ? AFTER_TOUCH_MS : 0));
  }
}
