// Text on the plan. A label takes the first free corner, away from the leader; one that has none is left out.

import { theme } from "../dom.js";
import { known, percent } from "../format.js";
import { length } from "../units.js";

const LONGEST = 20;
const SURE = 0.95;

/** `figures` are other labels, which come after the selected track's and before the rest. */
export function drawLabels(context, tracks, selected, figures, right) {
  const labelOf = (track) => {
    const letters = [...track.label];
    const name = letters.length > LONGEST ? `${letters.slice(0, LONGEST - 1).join("")}…` : track.label;
    return {
      label: [name, known(track.z) && length(track.z), track.existence < SURE && percent(track.existence)]
        .filter(Boolean)
        .join(" "),
      sx: track.sx,
      sy: track.sy,
      below: track.vx > 0 && !(track.vy < 0),
      isSelected: track === selected,
      colour: track === selected ? theme.selected : track.state === "coasting" ? theme.dim : theme.text,
    };
  };
  const others = tracks.filter((track) => track !== selected);
  const labels = [...(selected ? [labelOf(selected)] : []), ...figures, ...others.map(labelOf)];
  const taken = labels.map(({ sx, sy }) => ({ x: sx - 2, y: sy + 3, width: 4 }));
  const covers = ({ x, y, width }, box) =>
    x < box.x + box.width + 3 && box.x < x + width + 3 && Math.abs(y - box.y) < 11;
  context.textAlign = "left";
  for (const { label, sx, sy, below, isSelected, colour } of labels) {
    const [width, gap] = [6.2 * label.length, isSelected ? 13 : 8];
    const corners = [gap, -gap - width].flatMap((dx) =>
      (below ? [12, -6] : [-6, 12]).map((dy) => ({ x: sx + dx, y: sy + dy, width })),
    );
    const free = corners.find(
      (corner) => corner.x > 0 && corner.x + width < right && !taken.some((box) => covers(corner, box)),
    );
    const place = free ?? (isSelected && corners[0]);
    if (!place) continue;
    taken.push(place);
    context.fillStyle = colour;
    context.fillText(label, place.x, place.y);
  }
}
