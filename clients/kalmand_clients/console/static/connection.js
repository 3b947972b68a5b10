// The WebSocket. The page asks for each frame after it has drawn the last, so a slow or hidden tab is sent less.

const LONGEST_RETRY_MS = 5000;

function parse(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const frame = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  let offset = 4 + length;
  for (const [name, [rows, width]] of Object.entries(frame.tables)) {
    frame.tables[name] = new Float64Array(buffer, offset, rows * width);
    offset += 8 * rows * width;
  }
  return frame;
}

/** A WebSocket is not told why it was refused, so an ordinary request finds out. */
async function askAgainForToken() {
  const response = await fetch("icon.svg", { method: "HEAD", cache: "no-store" }).catch(() => null);
  if (response?.status === 401) location.replace("./?changed");
}

export function connect({ onOpen, onActed, onFrame, onClose }) {
  let socket;
  let retry = 250;

  /** False if there is no connection. */
  function send(wish) {
    const isOpen = socket.readyState === WebSocket.OPEN;
    if (isOpen) socket.send(JSON.stringify(wish));
    return isOpen;
  }

  function open() {
    socket = new WebSocket(new URL("ws", location.href).href.replace(/^http/, "ws"));
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => {
      retry = 250;
      const said = typeof data === "string" ? JSON.parse(data) : null;
      if (said?.acted) return onActed(said.acted);
      if (said) onOpen(said);
      else onFrame(parse(data));
      requestAnimationFrame(() => send({ ready: true }));
    };
    socket.onclose = () => {
      onClose();
      askAgainForToken();
      setTimeout(open, (retry = Math.min(2 * retry, LONGEST_RETRY_MS)));
    };
  }

  open();
  return send;
}
